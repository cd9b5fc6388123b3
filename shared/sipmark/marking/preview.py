"""A picture of one stamped page, made as a copy would be, but of that page alone."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pymupdf

from sipmark.marking.preparing import prepare
from sipmark.marking.stencil import MarkPolicy, Stencil
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER
from sipmark.pdf.opening import open_pdf
from sipmark.pdf.viewing import view_pdf
from sipmark.stamping.line import typeset
from sipmark.stamping.wording import ALL_PAGES, chosen_pages

_PIXELS = 1400  # along the longer side


def preview(master: Path, stamp: str, policy: MarkPolicy) -> bytes:
    """The first page that gets the stamp, as PNG."""
    line = typeset(stamp)
    with TemporaryDirectory(prefix="sipmark-") as folder:
        page, stencil_file, copy = (Path(folder, name) for name in ("page", "stencil", "copy"))
        with open_pdf(master, policy.passwords) as (pdf, _):
            first = chosen_pages(policy.stamp_pages or ALL_PAGES, len(pdf.pages))[0]
            del pdf.pages[first + 1 :], pdf.pages[:first]
            for name in set(pdf.Root.keys()) - {"/Type", "/Pages", "/OCProperties", "/AcroForm"}:
                del pdf.Root[name]  # or it would keep the other pages in the file
            pdf.save(page)
        policy = replace(policy, stamp_pages=ALL_PAGES, break_signatures=True, keep_images=True)
        prepare(page, stencil_file, policy)
        with Stencil.open(stencil_file, policy) as stencil:
            stencil.write_copy(SAMPLE_KEY, SAMPLE_NUMBER, copy, line)
        with view_pdf(copy) as view:
            zoom = _PIXELS / max(view[0].rect.width, view[0].rect.height)
            picture: bytes = view[0].get_pixmap(matrix=pymupdf.Matrix(zoom, zoom)).tobytes("png")
    return picture
