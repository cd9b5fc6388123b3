"""What may be added to a page: by its PDF/A or PDF/X level, and by how it is painted."""

import re
from contextlib import suppress
from dataclasses import dataclass
from enum import Flag, auto

import pikepdf
from pikepdf import Dictionary, Name, Object, Pdf, Stream

from sipmark.pdf.limits import MOST_FORM_DEPTH
from sipmark.pdf.opening import entry, members

# XMP gives a property as an attribute or as an element, under any prefix.
_PROPERTY = rb"""(?:\s\w+:%b\s*=\s*["']|<(?:\w+:)?%b(?:\s[^>]*)?>)\s*([^"'<]+)"""
_ARCHIVAL_PART = re.compile(_PROPERTY % (b"part", b"part"))
_PRINT_LEVEL = re.compile(_PROPERTY % (b"GTS_PDFXVersion", b"GTS_PDFXVersion"))
_ARCHIVAL = b"aiim.org/pdfa/ns/id"

# With these, white beneath is the same as bare paper.
_PLAIN_MODES = (Name.Normal, Name.Compatible, Name.Multiply, Name.Darken)


@dataclass(frozen=True)
class Allowance:
    device_grey: bool
    transparency: bool


def allowance(pdf: Pdf) -> Allowance:
    metadata = b""
    if isinstance(stream := pdf.Root.get("/Metadata"), pikepdf.Stream):
        with suppress(pikepdf.PikepdfError):
            # Dropping zero bytes lets the same patterns read UTF-16.
            metadata = stream.read_bytes().replace(b"\0", b"")
    # PDF/UA has a "part" too. Where both stand, the lower is the stricter.
    parts = (
        [part.strip() for part in _ARCHIVAL_PART.findall(metadata)] if _ARCHIVAL in metadata else []
    )
    print_level = found[1] if (found := _PRINT_LEVEL.search(metadata)) else b""
    if isinstance(level := entry(pdf.trailer, "/Info").get("/GTS_PDFXVersion"), pikepdf.String):
        print_level = bytes(level).replace(b"\0", b"")

    # PDF/A allows device colour and blending only where an output intent says what they mean.
    intents = members(pdf.Root.get("/OutputIntents"))
    colour_known = not parts or any(
        isinstance(intent, pikepdf.Dictionary) and intent.get("/S") == "/GTS_PDFA1"
        for intent in intents
    )
    flat_print = bool(print_level) and not re.search(rb"X-[4-9]", print_level)
    version = max(pdf.pdf_version, str(pdf.Root.get("/Version", "")).lstrip("/"))
    transparency = colour_known and b"1" not in parts and not flat_print and version >= "1.4"
    return Allowance(colour_known, transparency)


def calibrated_grey() -> pikepdf.Array:
    """The colour space for marks where device grey is not allowed."""
    grey = pikepdf.Dictionary(WhitePoint=[0.9505, 1, 1.089], Gamma=2.2)
    return pikepdf.Array([pikepdf.Name.CalGray, grey])


class Painting(Flag):
    PLAIN = 0
    BLENDS = auto()  # it would show what lies beneath it, even white
    OVERPRINTS = auto()  # viewers render it otherwise once the page has transparency


class PaintingFinder:
    """Looks through resources, and remembers those that pages share."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], Painting] = {}

    def of(self, holder: Object, depth: int = 0) -> Painting:
        """Of a page or a form, with the forms that it may draw."""
        resources = entry(holder, "/Resources")
        identity = resources.objgen if resources.is_indirect else holder.objgen
        if identity not in self._known and depth <= MOST_FORM_DEPTH:
            found = self._known[identity] = Painting.PLAIN
            for state in entry(resources, "/ExtGState").values():
                found |= _of_state(state) if isinstance(state, Dictionary) else Painting.PLAIN
            for drawn in entry(resources, "/XObject").values():
                if isinstance(drawn, Stream) and "/Resources" in drawn:
                    found |= self.of(drawn, depth + 1)
            self._known[identity] = found
        return self._known.get(identity, Painting.PLAIN)


def _of_state(state: Dictionary) -> Painting:
    mode = state.get("/BM", Name.Normal)
    found = Painting.PLAIN if (members(mode) or [mode])[0] in _PLAIN_MODES else Painting.BLENDS
    overprints = any(state.get(name) is True for name in ("/OP", "/op"))  # type: ignore[comparison-overlap]
    return found | Painting.OVERPRINTS if overprints else found
