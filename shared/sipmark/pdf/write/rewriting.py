"""Rewriting a PDF and losing nothing: by qpdf if it can, or else after MuPDF has mended it.

qpdf drops what it cannot read, and only another parser can notice that. So MuPDF compares the
rewritten file with its original.
"""

import io
import re
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import chain, islice, repeat
from math import inf
from pathlib import Path
from typing import Any, Generic, TypeVar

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
from sipmark.pdf.open.viewing import VIEWER_ERRORS, has_page, view_pdf

_A_PAGE = "a page"

# A loss is named after the first of these entries on the way to it.
_PARTS = {
    "AcroForm": "form fields",
    "Annots": "links or comments",
    "Contents": "page content",
    "Dests": "destinations",
    "EmbeddedFiles": "attachments",
    "Font": "fonts",
    "Metadata": "metadata",
    "OCProperties": "layers",
    "Outlines": "bookmarks",
    "StructTreeRoot": "tags",
    "XObject": "figures",
}
_OTHER_PARTS = "objects"
# How the file is put together and its streams are coded, which a rewrite may change.
_REWRITTEN = {"DL", "Decode", "DecodeParms", "Extensions", "Filter", "Length", "Pages", "Parent"}
_NUMBERS = {"BBox", "CropBox", "FontBBox", "Matrix", "MediaBox", "Rect", "W", "W2", "Widths"}
_SPOT_CHECK = 500  # values
_ALL_TEXT = pymupdf.TEXT_IGNORE_ACTUALTEXT | pymupdf.TEXT_INHIBIT_SPACES

Pair = tuple[mupdf.PdfObj, mupdf.PdfObj, str]  # an object, its counterpart, and the part it is of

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
) -> Rewritten[Result]:
    """Have `write` change the document and save it as `target`, or refuse the document.

    `write` may be called twice.
    """
    rewriter = _Rewriter(source, target, passwords, write)
    try:
        return rewriter.directly()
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

    def directly(self) -> Rewritten[Result]:
        with (
            open_pdf(self._source, self._passwords) as (pdf, password),
            view_pdf(self._source, [password]) as view,
        ):
            self._linearized = pdf.is_linearized
            unread = _unread_objects(view, pdf)
            self._note_warnings(pdf)
            # This saves writing in vain.
            if not self.warned(_BYTES_ARE_GONE) and (lost := _parts_using(view, unread)):
                raise would_lose(lost)
            _shorten_long_numbers(pdf)
            result = self._write(Original(pdf, password, self._linearized))
            self._note_warnings(pdf)
            unread |= {int(each) for each in _EMPTIED.findall("\n".join(self._warnings))}
            repaired = bool(self._warnings or view.is_repaired)
            with view_pdf(self._target, [password]) as written:
                lost = _losses(view, written, unread, thorough=repaired or bool(unread))
        if lost:
            raise would_lose(lost)
        return Rewritten(result, [_REPAIRED] * repaired)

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
            if lost := _losses(view, written, set(), thorough=True):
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


def _unread_objects(view: pymupdf.Document, pdf: Pdf) -> set[int]:
    """The numbers of the objects that MuPDF finds in a file and qpdf does not."""
    exists = partial(mupdf.ll_pdf_object_exists, mupdf.pdf_specifics(view.this).m_internal)
    # pikepdf gives numbers and nulls as Python's own values, which have no object number.
    read = {getattr(each, "objgen", (0,))[0] for each in pdf.objects}
    unread = set()
    for number in filter(exists, range(1, view.xref_length())):
        if number not in read:
            with suppress(*VIEWER_ERRORS):
                if pdf.get_object(number, 0) is None and view.xref_object(number) != "null":
                    unread.add(number)
    return unread


def _losses(
    original: pymupdf.Document, rewritten: pymupdf.Document, unread: Set[int], *, thorough: bool
) -> set[str]:
    """Unless `thorough`, only the objects nearest the catalog and one page's text are compared."""
    before, after = _pages(original), _pages(rewritten)
    if len(after) < len(before):
        return {_A_PAGE}
    # Objects come first, as showing a page may add to them.
    roots = _roots(original, before), _roots(rewritten, after)
    lost = set(_lost_objects(*roots, unread, inf if thorough else _SPOT_CHECK))
    pairs = list(zip(before, after, strict=False))
    for old, new in pairs if thorough else pairs[len(pairs) // 2 :][:1]:
        had, has = _letters(original, old), _letters(rewritten, new)
        if had != has and Counter(had) - Counter(has):
            return lost | {"text"}
    return lost


def _parts_using(view: pymupdf.Document, unread: Set[int]) -> set[str]:
    """The first part that would be lost with these objects. Often nothing refers to them."""
    roots = _roots(view, _pages(view)) if unread else []
    return set(islice(_lost_objects(roots, roots, unread, inf), 1))


def _pages(document: pymupdf.Document) -> list[int]:
    """A page tree may count more pages than it has."""
    return [index for index in range(document.page_count) if has_page(document, index)]


def _letters(document: pymupdf.Document, index: int) -> str:
    try:
        text = document[index].get_textpage(pymupdf.INFINITE_RECT(), _ALL_TEXT)
        written = mupdf.fz_new_buffer_from_stext_page(text.this).fz_buffer_extract()
    except VIEWER_ERRORS:
        return ""
    return "".join(written.decode(errors="replace").split())


def _lost_objects(
    original: list[mupdf.PdfObj], rewritten: list[mupdf.PdfObj], unread: Set[int], budget: float
) -> Iterator[str]:
    """Walk both files in step from their roots, breadth first, for `budget` values."""
    parts = chain(["metadata"], repeat(""))
    waiting: deque[Pair] = deque(zip(original, rewritten, parts, strict=False))
    # Pages are paired by their order, and not by whatever refers to them.
    seen = {old.pdf_to_num() for old, _, _ in waiting}
    while waiting and budget > 0:
        holder = waiting.popleft()
        budget -= holder[0].pdf_dict_len() or holder[0].pdf_array_len()
        for old, new, part in _children(*holder):
            if number := old.pdf_to_num():
                if number in seen:
                    continue
                seen.add(number)
            if number in unread or _is_emptied(old, new):
                yield part or _OTHER_PARTS
            elif new.pdf_is_dict() if old.pdf_is_dict() else new.pdf_is_array():
                waiting.append((old, new, part))


def _roots(view: pymupdf.Document, indexes: list[int]) -> list[mupdf.PdfObj]:
    """The document's information, its catalog, and its pages."""
    document = mupdf.pdf_specifics(view.this)
    trailer = mupdf.pdf_trailer(document)
    pages = (mupdf.pdf_lookup_page_obj(document, index) for index in indexes)
    return [trailer.pdf_dict_gets("Info"), trailer.pdf_dict_gets("Root"), *pages]


def _children(old: mupdf.PdfObj, new: mupdf.PdfObj, part: str) -> Iterator[Pair]:
    if old.pdf_is_array():
        for index in _holders(old, mupdf.ll_pdf_array_get, old.pdf_array_len()):
            yield old.pdf_array_get(index), new.pdf_array_get(index), part
        return
    if (kind := old.pdf_dict_gets("Type").pdf_to_name()) == "Pages":
        return  # what the tree passed on to its pages, they now hold themselves
    for index in _holders(old, mupdf.ll_pdf_dict_get_val, old.pdf_dict_len()):
        key, value = old.pdf_dict_get_key(index), old.pdf_dict_get_val(index)
        name = key.pdf_to_name()
        if name in _REWRITTEN or (name in _NUMBERS and not value.pdf_is_indirect()):
            continue
        counterpart, within = mupdf.pdf_dict_get(new, key), part or _PARTS.get(name, "")
        if name in ("Annots", "Contents") and not part:
            yield from _listed(name, value, counterpart)
        else:
            yield value, counterpart, within
    if kind == "Page" and not old.pdf_dict_gets("Resources").m_internal:
        inherited = (each.pdf_dict_gets_inheritable("Resources") for each in (old, new))
        yield next(inherited), next(inherited), part


def _holders(listed: mupdf.PdfObj, item: Callable[[Any, int], Any], count: int) -> list[int]:
    """The places of the items that can hold something to lose.

    Most are names and numbers, and wrapping each of those would double the time of the walk.
    """
    raw = listed.m_internal
    return [
        index
        for index in range(count)
        if mupdf.ll_pdf_is_indirect(each := item(raw, index))
        or mupdf.ll_pdf_is_dict(each)
        or mupdf.ll_pdf_is_array(each)
    ]


def _listed(name: str, old: mupdf.PdfObj, new: mupdf.PdfObj) -> Iterator[Pair]:
    """A page's annotations or streams. Invalid ones may have gone, and others have been added."""

    def valid(listed: mupdf.PdfObj) -> list[mupdf.PdfObj]:
        items = map(listed.pdf_array_get, range(listed.pdf_array_len()))
        if name == "Contents":
            return [each for each in (listed, *items) if each.pdf_is_stream() and _length(each)]
        return [each for each in items if each.pdf_is_dict()]

    later = deque(valid(new))
    for one in valid(old):
        # Added streams may come first. They hold nothing but their content.
        if name == "Contents" and (held := _held(one)):
            for _ in range(next((at for at, other in enumerate(later) if held <= _held(other)), 0)):
                later.popleft()
        yield one, later.popleft() if later else mupdf.PdfObj(), _PARTS[name]


def _held(stream: mupdf.PdfObj) -> set[str]:
    """The keys under which a stream's dictionary holds something to lose."""
    holders = _holders(stream, mupdf.ll_pdf_dict_get_val, stream.pdf_dict_len())
    filled = (at for at in holders if not stream.pdf_dict_get_val(at).pdf_is_null())
    return {stream.pdf_dict_get_key(at).pdf_to_name() for at in filled} - _REWRITTEN


def _is_emptied(old: mupdf.PdfObj, new: mupdf.PdfObj) -> bool:
    if not old.pdf_is_stream():
        had = old.pdf_dict_len() or old.pdf_array_len()
        return bool(had) and not (new.pdf_is_dict() or new.pdf_is_array())
    if new.pdf_is_stream() and _length(new):
        return False
    with suppress(*VIEWER_ERRORS):
        return bool(mupdf.fz_read_byte(mupdf.pdf_open_stream(old)) >= 0)
    return False


def _length(stream: mupdf.PdfObj) -> int:
    return int(stream.pdf_dict_gets("Length").pdf_to_int())
