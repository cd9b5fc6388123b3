"""A saved list's bytes as text."""

import codecs
import logging
import re

from sipmark_scheduler.lists import code_pages
from sipmark_scheduler.lists.cells import RowError, quoted

log = logging.getLogger(__name__)

# UTF-32 comes first, as its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UTF16 = ("utf-16-le", "utf-16-be")
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0b\x0c\x0e-\x19\x1b-\x1f]")
_SAVE_AS_UTF8 = "Save the list as UTF-8 or as XLSX."


def text_of(raw: bytes) -> str:
    """The text, with every kind of line end as a newline."""
    text = _decode(raw)
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        cause = "there is a zero byte, so this is not text"
        raise RowError(row, cause, "Save the list as text, CSV, TSV or XLSX.")
    # DOS programs end a file with Ctrl-Z, and a list pasted from a chat keeps its code fence.
    text = re.sub(r"\r+\n|\r", "\n", text.removesuffix("\x1a"))
    return re.sub(r"(?m)^```\w*$", "", text)


def _decode(raw: bytes) -> str:
    encoding = _marked_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        row = len((raw[: error.start].decode(encoding or "utf-8", "replace") + ".").splitlines())
        if encoding or _has_utf8_lines(raw):
            raise RowError(row, "the text changes its encoding here", _SAVE_AS_UTF8) from None
        return _from_code_page(raw, row)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" not in raw:
        return None
    if (utf16 := _byte_order(raw)) and not _has_stray_zeros(raw, utf16):
        return utf16
    return "latin-1"  # not text: read it only to find the row


def _byte_order(raw: bytes) -> str | None:
    """Without a mark, UTF-16 shows by its line ends, or by the zero halves of its ASCII."""
    if len(raw) % 2:
        return None
    with_lines = [order for order in _UTF16 if "\n" in raw.decode(order, "replace")]
    if len(with_lines) == 1:
        return with_lines[0]
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    return _UTF16[even > odd] if max(even, odd) > 4 * min(even, odd) + len(raw) // 100 else None


def _has_stray_zeros(raw: bytes, utf16: str) -> bool:
    """Whether this is 8-bit text with a few zeros in it, which as UTF-16 would be gibberish."""
    text = raw.decode(utf16, "replace")
    if 2 * len(text.encode("ascii", "ignore")) > len(text) or _CONTROL_BYTE.search(raw):
        return False
    loses_lines = text.count("\n") < raw.count(b"\n")
    return loses_lines or "\ufffd" not in raw.decode(errors="replace")


def _has_utf8_lines(raw: bytes) -> bool:
    """Whether lists in two encodings were joined. A code page seldom passes for UTF-8."""
    lines = [line for line in raw.splitlines() if not line.isascii()]
    passing = [line for line in lines if "\ufffd" not in line.decode(errors="replace")]
    return len(passing) * 4 > len(lines)


def _from_code_page(raw: bytes, row: int) -> str:
    readings = code_pages.readings(raw)
    if not readings:
        raise RowError(row, "the text is in no encoding that can be recognised", _SAVE_AS_UTF8)
    (code_page, text), *others = readings.items()
    if others:
        pairs = zip(text.splitlines(), others[0][1].splitlines(), strict=False)
        row, (one, other) = next((n, p) for n, p in enumerate(pairs, 1) if p[0] != p[1])
        cause = f"the file names no encoding, so this may be {quoted(one)} or {quoted(other)}"
        raise RowError(row, cause, _SAVE_AS_UTF8)
    log.warning(
        "The list is not in UTF-8 and was read as Windows-%s: row %d is %s. If that is wrong: %s",
        *(code_page.removeprefix("cp"), row, quoted(text.splitlines()[row - 1]), _SAVE_AS_UTF8),
    )
    return text
