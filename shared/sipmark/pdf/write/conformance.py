"""What may be added to a page: by its PDF/A or PDF/X level, and by how it is painted."""

import re
from contextlib import suppress
from dataclasses import dataclass
from enum import Flag, auto

import pikepdf
from pikepdf import Dictionary, Name, Object, Pdf, Stream

from sipmark.pdf.open.opening import entry, members
from sipmark.pdf.open.refusals import MOST_FORM_DEPTH

# XMP gives a property as an attribute or as an element, under any prefix.
_PROPERTY = rb"""(?:\s\w+:%b\s*=\s*["']|<(?:\w+:)?%b(?:\s[^>]*)?>)\s*([^"'<]+)"""
_ARCHIVAL_PART = re.compile(_PROPERTY % (b"part", b"part"))
_PRINT_LEVEL = re.compile(_PROPERTY % (b"GTS_PDFXVersion", b"GTS_PDFXVersion"))
_ARCHIVAL = b"aiim.org/pdfa/ns/id"

# With these, white beneath is the same as bare paper.
_PLAIN_MODES = (Name.Normal, Name.Compatible, Name.Multiply, Name.Darken)
_PROCESS_INKS = {"/Cyan", "/Magenta", "/Yellow", "/Black", "/All", "/None"}
_MOST_ARCHIVAL_SAVES = 28  # how deeply PDF/A lets q be nested


@dataclass(frozen=True)
class Allowance:
    device_grey: bool
    transparency_by_level: bool  # the file may have to become PDF 1.4 for it
    transparency: bool  # in the file's own version
    most_saves: int | None  # how deeply q may nest
    changed_images: bool  # a file for print keeps its images as they are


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
    by_level = colour_known and b"1" not in parts and not flat_print
    most_saves = _MOST_ARCHIVAL_SAVES if parts else None
    return Allowance(
        colour_known, by_level, by_level and version >= "1.4", most_saves, not print_level
    )


def has_default_grey(pdf: Pdf) -> bool:
    """Whether a page gives device grey another meaning, which Poppler also applies in its forms."""
    spaces = (entry(entry(page.obj, "/Resources"), "/ColorSpace") for page in pdf.pages)
    return any("/DefaultGray" in each for each in spaces)


def save_depth(page: Object) -> int:
    """How deeply q nests in a page. Drawing a form counts as one more, with the form's own."""
    known: dict[tuple[int, int], int] = {}

    def of(holder: Object, resources: Dictionary, forms: int) -> int:
        if holder.objgen in known or forms > MOST_FORM_DEPTH:
            return known.get(holder.objgen, 0)
        known[holder.objgen] = depth = deepest = 0
        with suppress(pikepdf.PikepdfError, TypeError):
            for each in pikepdf.parse_content_stream(holder, "q Q Do"):
                depth = max(depth + {"q": 1, "Q": -1}.get(str(each.operator), 0), 0)
                name = each.operands[0] if each.operands else None
                form = entry(resources, "/XObject").get(name) if isinstance(name, Name) else None
                within = 0
                if isinstance(form, Stream) and form.get("/Subtype") == Name.Form:
                    within = 1 + of(form, entry(form, "/Resources") or resources, forms + 1)
                deepest = max(deepest, depth + within)
        known[holder.objgen] = deepest
        return deepest

    return of(page, entry(page, "/Resources"), 0)


def calibrated_rgb() -> pikepdf.Array:
    """The colour space to draw in where device grey is not allowed, or means something else."""
    srgb = [0.4124, 0.2126, 0.0193, 0.3576, 0.7152, 0.1192, 0.1805, 0.0722, 0.9505]
    rgb = Dictionary(WhitePoint=[0.9505, 1, 1.089], Gamma=[2.2] * 3, Matrix=srgb)
    return pikepdf.Array([Name.CalRGB, rgb])


def calibrated_grey() -> pikepdf.Array:
    """A grey to draw in where device grey is not allowed. Poppler shows it off-white."""
    grey = pikepdf.Dictionary(WhitePoint=[0.9505, 1, 1.089], Gamma=2.2)
    return pikepdf.Array([pikepdf.Name.CalGray, grey])


class Painting(Flag):
    PLAIN = 0
    BLENDS = auto()  # it would show what lies beneath it, even white
    OVERPRINTS = auto()  # viewers render it otherwise once the page has transparency
    SPOT_INKS = auto()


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
            if _has_spot_inks(resources):
                found |= Painting.SPOT_INKS
            self._known[identity] = found
        return self._known.get(identity, Painting.PLAIN)


def _of_state(state: Dictionary) -> Painting:
    mode = state.get("/BM", Name.Normal)
    found = Painting.PLAIN if (members(mode) or [mode])[0] in _PLAIN_MODES else Painting.BLENDS
    overprints = any(state.get(name) is True for name in ("/OP", "/op"))  # type: ignore[comparison-overlap]
    return found | Painting.OVERPRINTS if overprints else found


def _has_spot_inks(resources: Dictionary) -> bool:
    """In the named colour spaces, and in those of images, shadings and patterns."""
    spaces = list(entry(resources, "/ColorSpace").values())
    for kind in ("/XObject", "/Shading", "/Pattern"):
        for painted in entry(resources, kind).values():
            if isinstance(painted, Dictionary | Stream):
                spaces += [painted, entry(painted, "/Shading")]
                if kind == "/Pattern":
                    spaces += entry(entry(painted, "/Resources"), "/ColorSpace").values()
    return any(_inks(space) - _PROCESS_INKS for space in spaces)


def _inks(space: Object | None) -> set[str]:
    """The named inks of a colour space, or of whatever has one."""
    if isinstance(space, Dictionary | Stream):
        space = space.get("/ColorSpace")
    parts = members(space)
    for _ in range(2):  # a pattern may lie over a palette
        if parts[1:] and parts[0] in (Name.Indexed, Name.Pattern):
            parts = members(parts[1])
    if parts[1:] and parts[0] in (Name.Separation, Name.DeviceN):
        inks = members(parts[1]) or [parts[1]]
        return {ink.unparse().decode("latin-1") for ink in inks if isinstance(ink, Name)}
    return set()
