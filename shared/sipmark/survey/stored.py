"""Following a layout that is stored already, whichever rules chose its gaps.

Issued copies number their gaps by that layout, so it is never made anew. Its words are found
again by where they begin, and only the room of each gap is left to the survey.
"""

import io
from dataclasses import dataclass
from typing import Self
from zipfile import ZipFile

import numpy as np

from sipmark.arrays import Bools, Floats, Ints, ranges
from sipmark.errors import SipmarkError
from sipmark.pdf.words import ROW_PITCH, Ink, WordGeometry
from sipmark.survey.layout import Layout

_SAME_PLACE = 0.003  # ems: more than a stored place is rounded by, and less than any glyph
_SLANT = 1.618  # any that keeps neither a row nor a column of words together
# A better reader may find a few stored gaps not to be what they seemed. With more, the layout is
# taken to be another master's. Set by judgement.
_LEAST_FOUND = 0.9


class UnfitLayoutError(SipmarkError):
    def __init__(self) -> None:
        super().__init__(
            "The gaps of the stored layout are not those of its master",
            "Restore the store's layouts from a backup.",
        )


def sound_layout(stored: bytes, digest: bytes | None) -> Layout | None:
    """None if the file is damaged, or is not the layout whose `digest` the ledger has."""
    try:
        with ZipFile(io.BytesIO(stored)) as archive:
            layout = None if archive.testzip() else Layout.from_bytes(stored)
    except MemoryError:
        raise
    except Exception:  # what a damaged archive raises depends on the byte that has changed
        return None
    return layout if layout is not None and digest in (None, layout.digest) else None


@dataclass(frozen=True)
class _Points:
    page: Ints
    place: Floats  # (n, 2)
    em: Floats

    def __getitem__(self, which: Ints | slice) -> "_Points":
        return _Points(self.page[which], self.place[which], self.em[which])

    def among(self, others: "_Points") -> Ints:
        """By point: the index of one of `others` at the same place, or -1.

        Points are sorted along one slanted line, on which only a few lie near each other.
        """
        own, known = (p.page * ROW_PITCH + p.place @ (1, _SLANT) for p in (self, others))
        order, reach = known.argsort(kind="stable"), _SAME_PLACE * self.em
        low, high = (known[order].searchsorted(own + way * reach * (1 + _SLANT)) for way in (-1, 1))
        point, other = np.arange(len(own)).repeat(high - low), order[ranges(low, high - low)]
        same = (abs(self.place[point] - others.place[other]) < reach[point, None]).all(axis=1)
        found = np.full(len(own), -1)
        found[point[same]] = other[same]
        return found


@dataclass(frozen=True)
class StoredPages:
    """The words and gaps of some pages of a layout. Their pages are counted from 0."""

    _words: _Points
    _before: Ints  # by gap: the word before it

    @classmethod
    def of(cls, layout: Layout, pages: slice = slice(None)) -> Self:
        word_counts, gap_counts = layout.word_counts[pages], layout.gap_counts[pages]
        first_word = layout.word_counts[: pages.start or 0].sum()
        first_gap = layout.gap_counts[: pages.start or 0].sum()
        words = layout.words[first_word : first_word + word_counts.sum()]
        gaps = layout.gaps[first_gap : first_gap + gap_counts.sum()]
        before = gaps + (word_counts.cumsum() - word_counts).repeat(gap_counts)
        if (gaps < 0).any() or (gaps + 1 >= word_counts.repeat(gap_counts)).any():
            raise UnfitLayoutError
        page = np.arange(len(word_counts)).repeat(word_counts)
        return cls(_Points(page, words.start.astype(float), words.em), before)

    @property
    def gap_em(self) -> Floats:
        return np.maximum(self._words.em[self._before], self._words.em[self._before + 1])

    def begin_words(self, ink: Ink, page: Ints) -> Bools:
        """By glyph: whether a stored word begins there."""
        return _Points(page, np.column_stack((ink.x, ink.y)), ink.em).among(self._words) >= 0

    def has_gaps(self, geometry: WordGeometry) -> Bools:
        """For the gap after each word but the last: whether it is a stored one."""
        words = _Points(geometry.page, geometry.words.start, geometry.words.em)
        return self._numbers(words[:-1], words[1:]) >= 0

    def numbers_of(self, fresh: "StoredPages") -> Ints:
        """For each gap of another layout of the same pages: its index here, or -1."""
        numbers = self._numbers(fresh._words[fresh._before], fresh._words[fresh._before + 1])
        if np.count_nonzero(numbers >= 0) < _LEAST_FOUND * len(self._before):
            raise UnfitLayoutError
        return numbers

    def _numbers(self, before: _Points, after: _Points) -> Ints:
        first = before.among(self._words[self._before])
        return np.where(first == after.among(self._words[self._before + 1]), first, -1)
