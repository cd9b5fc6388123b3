"""Opening a PDF with pikepdf or refusing it, and getting at its objects whatever their damage."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import pikepdf
from pikepdf import Array, Dictionary, Object, Pdf

from sipmark.errors import RefusedError
from sipmark.pdf.open import refusals
from sipmark.pdf.open.refusals import check_file, check_page_count, damaged, needs_password

_DYNAMIC_XFA = re.compile(rb"<dynamicRender\s*>\s*required")

pikepdf.settings.set_qpdf_limits(
    parser_max_nesting=refusals.MOST_OBJECT_DEPTH,
    flate_max_memory=refusals.MOST_STREAM_BYTES,
    png_max_memory=refusals.MOST_STREAM_BYTES,
    run_length_max_memory=refusals.MOST_STREAM_BYTES,
)


@contextmanager
def open_pdf(
    path: Path, passwords: Sequence[str] = (), mended: BinaryIO | None = None
) -> Iterator[tuple[Pdf, str]]:
    """Give the document and the password that opened it. Damage met later is a refusal too.

    `mended` is read in the file's place.
    """
    ends_well = check_file(path)
    try:
        pdf, password = unlock(mended or path, passwords)
        with pdf:
            # A repair of a cut file succeeds by dropping what is gone, and readers would notice.
            if not ends_well and pdf.get_warnings():
                raise damaged("it is truncated, so a copy would lose its end")
            check_page_count(len(pdf.pages))
            yield pdf, password
    except (pikepdf.PikepdfError, RecursionError) as error:
        cause = str(error).rpartition(": ")[2] if ends_well else "it is truncated"
        raise damaged(cause) from error


def unlock(source: Path | BinaryIO, passwords: Sequence[str]) -> tuple[Pdf, str]:
    for password in ("", *passwords):
        # AES-256 takes a password as UTF-8, and the older schemes in PDF's own code page.
        for spelling in dict.fromkeys(password.encode(c, "replace") for c in ("utf-8", "pdfdoc")):
            with suppress(pikepdf.PasswordError):
                return Pdf.open(source, password=spelling), password
    raise needs_password(passwords)


def is_signed(pdf: Pdf) -> bool:
    """Whether rewriting would break a signature, a certification or signed usage rights."""
    permissions = pdf.Root.get("/Perms")
    if isinstance(permissions, Dictionary) and {"/DocMDP", "/UR", "/UR3"} & set(permissions.keys()):
        return True
    form = pdf.Root.get("/AcroForm")
    if not isinstance(form, Dictionary):
        return False
    waiting = members(form.get("/Fields"))
    for page in pdf.pages:
        waiting += members(page.obj.get("/Annots"))
    seen = set()
    while waiting:
        field = waiting.pop()
        if not isinstance(field, Dictionary) or (field.is_indirect and field.objgen in seen):
            continue
        seen.add(field.objgen)
        value = field.get("/V")
        if isinstance(value, Dictionary) and "/ByteRange" in value:
            return True
        waiting += members(field.get("/Kids"))
    return False


def is_dynamic_form(pdf: Pdf) -> bool:
    """Whether Acrobat lays the document out anew from its XFA, and ignores its pages."""
    if (xfa := entry(pdf.Root, "/AcroForm").get("/XFA")) is None:
        return False
    if pdf.Root.get("/NeedsRendering") is True:  # type: ignore[comparison-overlap]
        return True
    with suppress(pikepdf.PikepdfError):
        packets = (each for each in members(xfa) or [xfa] if isinstance(each, pikepdf.Stream))
        return any(_DYNAMIC_XFA.search(packet.read_bytes()) for packet in packets)
    return False


def signed_refusal() -> RefusedError:
    return RefusedError(
        "The file is signed, and marking would break the signature",
        "Mark an unsigned copy, or allow it with --break-signatures.",
    )


def members(array: Object | None) -> list[Object]:
    """The items of an array, or none if a damaged file has something else in its place."""
    return list(array.as_list()) if isinstance(array, Array) else []


def entry(holder: Object | None, name: str) -> Dictionary:
    """The dictionary under `name`, or an empty one if there is none."""
    found = holder.get(name) if isinstance(holder, Dictionary | pikepdf.Stream) else None
    return found if isinstance(found, Dictionary) else Dictionary()


def numbers(array: Object | None, count: int) -> list[float] | None:
    try:
        found = [float(item) for item in members(array)]
    except (TypeError, ValueError):
        return None
    return found if len(found) == count else None


def title_of(pdf: Pdf) -> str | None:
    title = entry(pdf.trailer, "/Info").get("/Title")
    if not isinstance(title, pikepdf.String):
        return None
    try:
        return "".join(letter for letter in str(title) if letter.isprintable()).strip() or None
    except UnicodeError:
        return None


def own_entry(holder: Object, name: str) -> Dictionary:
    """The dictionary under `name`, made if there is none."""
    found = holder.get(name)
    if isinstance(found, Dictionary):
        return found
    holder[name] = Dictionary()
    return own_entry(holder, name)


def unused_name(stem: str, dictionaries: Iterable[Object]) -> str:
    taken = {name for dictionary in dictionaries for name in dictionary.keys()}  # noqa: SIM118
    return next(name for index in count() if (name := f"/{stem}{index}") not in taken)
