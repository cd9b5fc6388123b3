"""The 2D form on a page: an m × m grid, with a speck in the middle of each marked cell."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pymupdf
from pikepdf import Array, Pdf

from sipmark.codec import forms
from sipmark.codec.sip import CodecError, Permutation
from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.open.opening import own_entry, unused_name
from sipmark.pdf.open.viewing import pale_rectangles, upright
from sipmark.pdf.write.conformance import allowance, calibrated_rgb
from sipmark.survey.text import visible_box

_GREY = "0.9962"  # one level under white
_SHORTEST = 3  # the permutation of the number 1
# In cells.
_SPECK = 0.05  # its width and height: too small to notice
_OFF_CENTRE = 0.1  # allowed for a rewriter's rounding


def embed(pdf: Pdf, sip: Permutation) -> None:
    page = pdf.pages[0].obj
    left, bottom, right, top = visible_box(page)
    width, height = (right - left) / len(sip), (top - bottom) / len(sip)
    inset = (1 - _SPECK) / 2
    specks = "".join(
        f"{left + (column + inset) * width:.4f} {top - (row + 1 - inset) * height:.4f} "
        f"{_SPECK * width:.4f} {_SPECK * height:.4f} re\n"
        for row, cells in enumerate(forms.to_2d(sip))
        for column, marked in enumerate(cells)
        if marked
    )
    colour = f"{_GREY} g"
    if not allowance(pdf).device_grey:
        spaces = own_entry(own_entry(page, "/Resources"), "/ColorSpace")
        name = unused_name("XXc", [spaces])
        spaces[name] = calibrated_rgb()
        colour = f"{name} cs {_GREY} {_GREY} {_GREY} sc"
    # What is drawn first hides nothing, and needs no trust in the state that the page leaves.
    marks = pdf.make_stream(f"/Artifact BMC q {colour}\n{specks}f Q EMC\n".encode())
    page.Contents = Array([marks, *content_streams(page)])


def extract(document: pymupdf.Document, longest: int) -> Iterator[Permutation]:
    """The permutation of each grid on any page. There are as many rows as specks."""
    for index in range(document.page_count):
        page = upright(document, index)
        for corners in pale_rectangles(page, _SHORTEST):
            if (length := len(corners)) > longest:
                continue
            cells = corners / [page.rect.width, page.rect.height] * length
            centres = cells[:, 1:].mean(axis=1)
            is_speck = np.ptp(cells, axis=1) < 2 * _SPECK
            if not (is_speck & (abs(centres % 1 - 0.5) < _OFF_CENTRE)).all():
                continue
            marked = set(map(tuple, np.floor(centres).tolist()))
            matrix = [[(x, y) in marked for x in range(length)] for y in range(length)]
            with suppress(CodecError):
                yield forms.from_2d(matrix)
