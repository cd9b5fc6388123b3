"""Blanking what the tokenizer cannot handle: comments, inline images and stray brackets."""

import re
import zlib

from sipmark.pdf.open.refusals import MOST_STREAM_BYTES

_SPACE = rb"\0\t\n\f\r "
_FLAT_STRING = rb"\((?:[^()\\]++|\\.)*+\)"
_IMAGE_START = rb"(?<![^" + _SPACE + rb")\]>])BI(?=[" + _SPACE + rb"/])"
_PLAIN = rb"(?:[^()%%\\B]++|%b|(?!%b)B)*+" % (_FLAT_STRING, _IMAGE_START)
_NEEDS_CARE = re.compile(_PLAIN + rb"([()%\\]|BI)", re.DOTALL)
_STRING_PART = re.compile(rb"[()]|\\.", re.DOTALL)
_COMMENT = re.compile(rb"[^\r\n]*")
_IMAGE_DATA = re.compile(rb"(?<![A-Za-z/])ID[" + _SPACE + rb"]")
_IMAGE_END = re.compile(rb"[" + _SPACE + rb"]*EI(?![^" + _SPACE + rb"])")
# With no length to go by, the end is an EI that plain operators follow.
_LIKELY_END = re.compile(rb"EI(?=\Z|[" + _SPACE + rb"](?:[\t\n\f\r -~]{10}|[\t\n\f\r -~]*(\Z|\()))")
_FILTER = re.compile(rb"/(?:F|Filter)\s*\[?\s*/(\w+)")
_COMPONENTS = {b"RGB": 3, b"DeviceRGB": 3, b"CMYK": 4, b"DeviceCMYK": 4}
_TERMINATORS = {b"A85": b"~>", b"ASCII85Decode": b"~>", b"AHx": b">", b"ASCIIHexDecode": b">"}


def scrub(content: bytes) -> bytes:
    """The same content at the same offsets, with spaces for all but strings and plain tokens."""
    clean = bytearray(content)
    at = 0
    while found := _NEEDS_CARE.match(content, at):
        start, at = found.span(1)
        if found[1] == b"(":
            if end := _string_end(content, start):
                at = end
                continue
            at = len(content)
        elif found[1] == b"%" and (comment := _COMMENT.match(content, at)):
            at = comment.end()
        elif found[1] == b"BI":
            at = _image_end(content, at)
        clean[start:at] = b" " * (at - start)
    return bytes(clean)


def _string_end(content: bytes, start: int) -> int | None:
    depth = 0
    for part in _STRING_PART.finditer(content, start):
        depth += (part[0] == b"(") - (part[0] == b")")
        if not depth:
            return part.end()
    return None


def _image_end(content: bytes, start: int) -> int:
    data = _IMAGE_DATA.search(content, start)
    if not data:
        return len(content)
    at = min(
        data.end() + _least_length(content[start : data.start()], content, data.end()), len(content)
    )
    end = _IMAGE_END.match(content, at) or _LIKELY_END.search(content, at)
    return end.end() if end else len(content)


def _least_length(header: bytes, content: bytes, start: int) -> int:
    """How many bytes surely belong to the inline image, even if they look like its end."""

    def number(names: bytes, default: int) -> int:
        found = re.search(rb"/(?:%b)\s+(\d{1,9})" % names, header)
        return int(found[1]) if found else default

    if stated := number(b"L|Length", 0):
        return stated
    if not (coded := _FILTER.search(header)):
        space = re.search(rb"/(?:CS|ColorSpace)\s*/(\w+)", header)
        bits = number(b"BPC|BitsPerComponent", 1) * _COMPONENTS.get(space[1] if space else b"", 1)
        return (number(b"W|Width", 0) * bits + 7) // 8 * number(b"H|Height", 0)
    if terminator := _TERMINATORS.get(coded[1]):
        end = content.find(terminator, start)
        return end + len(terminator) - start if end >= 0 else 0
    return _deflated_length(content, start) if coded[1].startswith(b"Fl") else 0


def _deflated_length(content: bytes, start: int) -> int:
    inflater, at, inflated = zlib.decompressobj(), start, 0
    try:
        while not inflater.eof and at < len(content) and inflated < MOST_STREAM_BYTES:
            piece = content[at : at + 4096]
            inflated += len(inflater.decompress(piece))
            at += len(piece)
    except zlib.error:
        return 0
    return at - len(inflater.unused_data) - start
