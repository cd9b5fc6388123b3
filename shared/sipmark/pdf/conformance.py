"""What a document's declared PDF/A or PDF/X level lets anyone add to it."""

import re
from contextlib import suppress
from dataclasses import dataclass

import pikepdf
from pikepdf import Pdf

from sipmark.pdf.opening import entry, members

_ARCHIVAL_PART = re.compile(rb"""pdfaid:part\s*(?:=\s*["']|>)\s*(\d)""")
_PRINT_LEVEL = re.compile(rb"""GTS_PDFXVersion\s*(?:=\s*["']|>)\s*([^"'<]*)""")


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
    part = int(found[1]) if (found := _ARCHIVAL_PART.search(metadata)) else None
    print_level = found[1] if (found := _PRINT_LEVEL.search(metadata)) else b""
    if isinstance(level := entry(pdf.trailer, "/Info").get("/GTS_PDFXVersion"), pikepdf.String):
        print_level = bytes(level).replace(b"\0", b"")

    # PDF/A allows device colour and blending only where an output intent says what they mean.
    intents = members(pdf.Root.get("/OutputIntents"))
    colour_known = part is None or any(
        isinstance(intent, pikepdf.Dictionary) and intent.get("/S") == "/GTS_PDFA1"
        for intent in intents
    )
    flat_print = bool(print_level) and not re.search(rb"X-[4-9]", print_level)
    transparency = colour_known and part != 1 and not flat_print and pdf.pdf_version >= "1.4"
    return Allowance(colour_known, transparency)
