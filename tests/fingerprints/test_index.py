from dataclasses import replace

import numpy as np
import pytest

from sipmark.fingerprints.rows import (
    MOST_PAGES_A_FINGERPRINT,
    dense_fingerprints,
    master_fingerprints,
)
from sipmark.formats import CURRENT_FORMAT
from sipmark.imaging.transforms import transformed
from sipmark.pdf.words import Words
from sipmark.survey.layout import Layout, PageLayout
from sipmark.tracing.catalogue import Posting
from sipmark.tracing.locate.by_phrases import locate

A4 = (0, 0, 595, 842)
TURNED = np.array([[0.3, 0.4, 50], [0.4, -0.3, 900], [0, 0, 1]])


def set_page(seed, lines=30, words=10):
    """Widths come from a fixed recurrence, so they are the same with every NumPy."""
    steps = np.arange(1, lines * words + 1).reshape(lines, words) + 1000 * seed
    widths = 5 + (steps**3 % 10_007) / 250
    right = 70 + (widths + 3).cumsum(axis=1)
    line = np.arange(lines).repeat(words)
    start, end = (np.stack([x.ravel(), 760 - 14 * line], 1) for x in (right - widths, right))
    return Words(start, end, np.full(len(line), 10.0), line)


def moved(words, matrix):
    return replace(
        words, start=transformed(matrix, words.start), end=transformed(matrix, words.end)
    )


def together(*parts):
    """As a reader of the whole sheet has them: row by row, whichever page each is from."""
    start, end, em = (np.concatenate([vars(p)[n] for p in parts]) for n in ("start", "end", "em"))
    line = np.concatenate([part.line + 1000 * at for at, part in enumerate(parts)])
    order = np.lexsort((line, -start[:, 1]))
    return Words(
        start[order], end[order], em[order], np.diff(line[order], prepend=-1).astype(bool).cumsum()
    )


def shifted(words, x, y=0):
    return moved(words, np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]]))


class Shelf:
    def __init__(self, fingerprints=dense_fingerprints, gaps=0, **titles):
        self.fingerprints = fingerprints
        self.prepared, self.rows, self.opened = {}, [], set()
        for name, pages in titles.items():
            layouts = [PageLayout(A4, p, np.arange(gaps), 0, False) for p in pages]
            self.prepared[name] = Layout.of(layouts)
            rows = zip(*fingerprints(self.prepared[name], None, ""), strict=True)
            self.rows += [Posting(int(key), name, int(page)) for key, page in rows]

    def postings(self, fingerprints):
        wanted = set(fingerprints)
        return [row for row in self.rows if row.fingerprint in wanted]

    def layouts(self, master):
        self.opened.add(master)
        return {CURRENT_FORMAT: self.prepared[master]}

    def pages_in(self, words, **options):
        return [(found.master, found.page) for found in locate(words, self, **options)]


@pytest.fixture(params=[master_fingerprints, dense_fingerprints], ids=["format 1", "format 2"])
def shelf(request):
    first, second = [set_page(0), set_page(1), set_page(2, 2, 3)], [set_page(3), set_page(4)]
    return Shelf(request.param, a=first, b=second)


def test_a_page_is_placed_in_any_frame_without_opening_other_masters(shelf):
    (placement,) = locate(moved(set_page(1), TURNED), shelf)
    assert (placement.master, placement.page, shelf.opened) == ("a", 1, {"a"})
    assert placement.matrix == pytest.approx(TURNED, abs=1e-2)


def test_a_page_of_six_words_is_found_from_either_end(shelf):
    words = set_page(2, 2, 3)
    upwards = replace(words[np.r_[3:6, 0:3]], line=words.line)
    assert shelf.pages_in(words) == shelf.pages_in(upwards) == [("a", 2)]


def test_rough_words_from_a_third_of_a_page_are_found(shelf):
    words = set_page(3)[100:200]
    rough = replace(words, end=words.end + np.random.default_rng(0).normal(0, 0.6, (100, 2)))
    assert shelf.pages_in(rough, pictured=True) == [("b", 0)]


def test_every_page_on_a_sheet_is_found_under_an_overlay(shelf):
    pages = set_page(0), shifted(set_page(4), 600), shifted(set_page(0), 1200)
    sheet = together(*pages, shifted(set_page(9, 3), 100, -207))
    assert sorted(shelf.pages_in(sheet)) == [("a", 0), ("a", 0), ("b", 1)]


def test_editions_are_all_found_the_likest_first_but_a_shared_heading_is_not():
    revised = together(set_page(0)[:260], set_page(5)[260:])
    headed = together(set_page(0)[:20], set_page(6)[20:])
    shelf = Shelf(first=[set_page(0)], second=[revised], other=[headed])
    assert shelf.pages_in(revised) == [("second", 0), ("first", 0)]
    assert shelf.pages_in(revised, masters={"first"}) == [("first", 0)]


def contents(seed):
    """Three words, then a leader of forty dots."""
    titles = set_page(seed, words=3)
    x, line = np.tile(220.0 + 7 * np.arange(40), 30), np.arange(30).repeat(40)
    dots = np.stack([x, 760 - 14 * line], axis=1)
    start, end = np.vstack([titles.start, dots]), np.vstack([titles.end, dots + np.array([2.8, 0])])
    line = np.append(titles.line, line)
    return Words(start, end, np.full(len(line), 10.0), line)[line.argsort(kind="stable")]


def test_tables_of_contents_are_told_apart_despite_their_leaders():
    shelf = Shelf(**{f"title-{seed}": [contents(seed)] for seed in range(20)})
    assert shelf.pages_in(contents(9)) == [("title-9", 0)]


def test_strange_words_and_no_words_find_nothing(shelf):
    assert shelf.pages_in(set_page(7)) == shelf.pages_in(set_page(7)[:0]) == []


def test_a_page_that_recurs_is_indexed_only_so_often():
    shelf = Shelf(forms=[set_page(0)] * 150 + [set_page(1)])
    assert len(set(shelf.rows)) == len(shelf.rows)
    assert {row.page for row in shelf.rows} == {*range(MOST_PAGES_A_FINGERPRINT), 150}


def test_three_lines_from_anywhere_on_a_very_long_page_are_found():
    banner = set_page(1, lines=900)
    shelf = Shelf(gaps=len(banner) // 2, banner=[banner])
    assert len(shelf.rows) < len(banner) / 7
    for first in range(0, 9000, 1000):
        assert shelf.pages_in(banner[first : first + 30], pictured=True) == [("banner", 0)]


def test_words_that_a_layout_cuts_into_pieces_are_indexed_whole():
    words = set_page(0)
    pieces = words[np.arange(len(words)).repeat(2)]
    pieces.end[::2] = pieces.start[1::2] = (words.start + words.end) / 2
    assert Shelf(a=[pieces]).pages_in(words) == [("a", 0)]


def test_fingerprints_stay_as_ledgers_have_stored_them(shelf):
    stored = {
        master_fingerprints: (193, 837461066328033217),
        dense_fingerprints: (192, 834619720500135100),
    }
    total = sum(row.fingerprint for row in shelf.rows)
    assert (len(shelf.rows), total) == stored[shelf.fingerprints]
