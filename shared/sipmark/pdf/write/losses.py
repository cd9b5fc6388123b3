"""What a rewritten PDF lacks of its original, as MuPDF sees both.

qpdf does the rewriting, and drops what it cannot read. Only another parser can notice that.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from functools import partial
from itertools import chain, islice, repeat
from math import inf
from typing import Any

import pymupdf
from pikepdf import Pdf
from pymupdf import mupdf

from sipmark.pdf.open.viewing import VIEWER_ERRORS, has_page

A_PAGE = "a page"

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


def unread_objects(view: pymupdf.Document, pdf: Pdf) -> set[int]:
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


def losses(
    original: pymupdf.Document, rewritten: pymupdf.Document, unread: Set[int], *, thorough: bool
) -> set[str]:
    """Unless `thorough`, only the objects nearest the catalog and one page's text are compared."""
    before, after = _pages(original), _pages(rewritten)
    if len(after) < len(before):
        return {A_PAGE}
    # Objects come first, as showing a page may add to them.
    roots = _roots(original, before), _roots(rewritten, after)
    lost = set(_lost_objects(*roots, unread, inf if thorough else _SPOT_CHECK))
    pairs = list(zip(before, after, strict=False))
    for old, new in pairs if thorough else pairs[len(pairs) // 2 :][:1]:
        had, has = _letters(original, old), _letters(rewritten, new)
        if had != has and Counter(had) - Counter(has):
            return lost | {"text"}
    return lost


def parts_using(view: pymupdf.Document, unread: Set[int]) -> set[str]:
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

    before, after = valid(old), valid(new)
    after += [mupdf.PdfObj()] * len(before)
    yield from ((one, other, _PARTS[name]) for one, other in zip(before, after, strict=False))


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
