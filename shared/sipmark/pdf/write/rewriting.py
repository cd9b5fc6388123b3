"""Rewriting a PDF and losing nothing: by qpdf if it can, or else after MuPDF has mended it."""

import io
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Generic, TypeVar

import pymupdf
from pikepdf import Array, Dictionary, Object, Pdf
from pymupdf import mupdf

from sipmark.pdf.open.opening import open_pdf
from sipmark.pdf.open.refusals import (
    DamagedError,
    PasswordNeededError,
    check_file,
    encrypted_in_part,
    would_lose,
)
from sipmark.pdf.open.viewing import VIEWER_ERRORS, view_pdf
from sipmark.pdf.write.losses import A_PAGE, losses, parts_using, unread_objects

_LONGEST_NUMBER = 1000  # characters; with far more, MuPDF gives up on the page that holds them
_LONG_OBJECT = 1 << 15  # MuPDF reads any number in a shorter one
_LARGEST = 2.0**31 - 1  # PDF's largest integer

# qpdf's warnings about flaws that are common, and that every viewer reads alike.
_HARMLESS = ("handled correctly", "reported number of objects", "has duplicated key")
_CUT_SHORT = re.compile(r"\(offset (\d+)\): input stream is complete but output may")
_ZLIB_HEADER, _MOST_CHECKED = 2, 1 << 20  # bytes; the second bounds the cost of checking a stream
_BYTES_ARE_GONE = "unable to recover stream data"
_EMPTIED = re.compile(rf"\(object (\d+) \d+, .*{_BYTES_ARE_GONE}")
# qpdf ignores an object whose number is above this share of the file's size.
_BYTES_A_NUMBER = 3
_REPAIRED = "The master is damaged, and was repaired for its copies."

Result = TypeVar("Result")


@dataclass(frozen=True)
class Original:
    """A file that is open for rewriting."""

    pdf: Pdf
    password: str
    linearized: bool  # as it was, before any mending


@dataclass(frozen=True)
class Rewritten(Generic[Result]):
    result: Result
    remarks: list[str]


def rewrite(
    source: Path,
    target: Path,
    passwords: Sequence[str],
    write: Callable[[Original], Result],
    *,
    lossless: bool = True,
) -> Rewritten[Result]:
    """Have `write` change the document and save it as `target`, or refuse the document.

    `write` may be called twice. Unless `lossless`, a loss of less than a page only gets a
    remark.
    """
    rewriter = _Rewriter(source, target, passwords, write)
    try:
        return rewriter.directly(lossless)
    except PasswordNeededError:
        if _only_attachments_are_encrypted(source):
            raise encrypted_in_part() from None
        raise
    except DamagedError as damage:
        # Mending a file that has lost bytes would pass off one viewer's guess as the document.
        if rewriter.warned(_BYTES_ARE_GONE) or not check_file(source):
            raise
        try:
            return rewriter.after_mending()
        except DamagedError:
            raise damage from None


class _Rewriter(Generic[Result]):
    def __init__(
        self,
        source: Path,
        target: Path,
        passwords: Sequence[str],
        write: Callable[[Original], Result],
    ) -> None:
        self._source, self._target, self._passwords, self._write = source, target, passwords, write
        self._warnings: list[str] = []
        self._linearized = False

    def warned(self, of: str) -> bool:
        return any(of in warning for warning in self._warnings)

    def directly(self, lossless: bool) -> Rewritten[Result]:
        with (
            open_pdf(self._source, self._passwords) as (pdf, password),
            view_pdf(self._source, [password]) as view,
        ):
            self._linearized = pdf.is_linearized
            if lossless:
                unread = unread_objects(view, pdf)
                self._note_warnings(pdf)
                # This saves writing in vain.
                if not self.warned(_BYTES_ARE_GONE) and (lost := parts_using(view, unread)):
                    raise would_lose(lost)
                _shorten_long_numbers(pdf)
            result = self._write(Original(pdf, password, self._linearized))
            if not lossless:
                # Only now, as reading every object may make qpdf repair the file another way.
                unread = unread_objects(view, pdf)
            self._note_warnings(pdf)
            unread |= {int(each) for each in _EMPTIED.findall("\n".join(self._warnings))}
            repaired = bool(self._warnings or view.is_repaired)
            with view_pdf(self._target, [password]) as written:
                lost = losses(view, written, unread, thorough=repaired or bool(unread))
        if lost and (lossless or A_PAGE in lost):
            raise would_lose(lost)
        remarks = [f"This copy lacks the master's {', '.join(sorted(lost))}."] if lost else []
        return Rewritten(result, remarks or [_REPAIRED] * repaired)

    def after_mending(self) -> Rewritten[Result]:
        with view_pdf(self._source, self._passwords) as view:
            # High object numbers are no damage, whatever qpdf makes of them.
            sparse = view.xref_length() > self._source.stat().st_size // _BYTES_A_NUMBER
            mended = io.BytesIO(_saved_anew(view))
            repaired = bool(view.is_repaired) or not sparse
        with open_pdf(self._source, self._passwords, mended) as (pdf, password):
            result = self._write(Original(pdf, password, self._linearized))
        with (
            view_pdf(self._source, [password]) as view,
            view_pdf(self._target, [password]) as written,
        ):
            if lost := losses(view, written, set(), thorough=True):
                raise would_lose(lost)
        return Rewritten(result, [_REPAIRED] * repaired)

    def _note_warnings(self, pdf: Pdf) -> None:
        warnings = map(str, pdf.get_warnings())
        self._warnings += [w for w in warnings if not _is_harmless(w, self._source)]


def _is_harmless(warning: str, source: Path) -> bool:
    """Some producers cut off a Flate stream's checksum, which qpdf reports as any other cut."""
    if not (cut := _CUT_SHORT.search(warning)):
        return any(each in warning for each in _HARMLESS)
    with source.open("rb") as file, suppress(zlib.error):
        file.seek(int(cut[1]) + _ZLIB_HEADER)
        blocks = zlib.decompressobj(-zlib.MAX_WBITS)
        blocks.decompress(file.read(_MOST_CHECKED).partition(b"endstream")[0], _MOST_CHECKED)
        return blocks.eof
    return False


def _saved_anew(view: pymupdf.Document) -> bytes:
    """The objects as MuPDF reads them, numbered from 1 and still encrypted.

    PyMuPDF's own way of saving would also edit the catalog.
    """
    document, options = mupdf.pdf_specifics(view.this), mupdf.PdfWriteOptions()
    trailer = mupdf.pdf_trailer(document)
    has_xref_stream = trailer.pdf_dict_gets("Type").pdf_to_name() == "XRef"
    options.do_use_objstms = has_xref_stream and mupdf.pdf_version(document) >= 15
    options.do_garbage = 2
    options.do_encrypt = mupdf.PDF_ENCRYPT_KEEP
    options.do_preserve_metadata = options.dont_regenerate_id = 1
    buffer = mupdf.FzBuffer(1 << 16)
    output = mupdf.FzOutput(buffer)
    try:
        mupdf.pdf_write_document(document, output, options)
    finally:
        output.fz_close_output()
    return bytes(buffer.fz_buffer_extract())


def _only_attachments_are_encrypted(source: Path) -> bool:
    """Viewers show such a file without asking for its password."""
    with suppress(*VIEWER_ERRORS), pymupdf.open(source, filetype="pdf") as view:
        version, streams = (view.xref_get_key(-1, f"Encrypt/{key}")[1] for key in ("V", "StmF"))
        return version in ("4", "5") and streams in ("/Identity", "null")
    return False


def _shorten_long_numbers(pdf: Pdf) -> None:
    """Round them in the pages and their resources. No viewer uses more digits than are kept."""
    seen = set()
    for page in pdf.pages:
        for holder in (page.obj, page.obj.get("/Resources")):
            if isinstance(holder, Dictionary) and holder.is_indirect and holder.objgen not in seen:
                seen.add(holder.objgen)
                if len(holder.unparse(resolved=True)) > _LONG_OBJECT:
                    _shorten(holder)


def _shorten(holder: Object) -> None:
    waiting = [holder]
    while waiting:
        holder = waiting.pop()
        items = enumerate(holder.as_list()) if isinstance(holder, Array) else holder.items()
        for key, value in list(items):
            if isinstance(value, Decimal) and len(str(value)) > _LONGEST_NUMBER:
                holder[key] = max(-_LARGEST, min(float(value), _LARGEST))
            elif isinstance(value, Array | Dictionary) and not value.is_indirect:
                waiting.append(value)
