"""A master's copies follow its stored layout, whatever the rules would choose today."""

from dataclasses import replace

import numpy as np
import pytest

from sipmark.formats import CURRENT_FORMAT
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.marking.reading_back import lacking_methods
from sipmark.pdf import words
from sipmark.survey.layout import Layout
from sipmark.survey.stored import UnfitLayoutError
from tests.support.image_pages import bilevel, fax, printed, title
from tests.support.scripts import SCRIPTS
from tests.support.traps import add_page, build, text

PICKY = replace(
    CURRENT_FORMAT, survey_rules=replace(CURRENT_FORMAT.survey_rules, shortest_run=99, widest=0.2)
)
MASTERS = {
    "prose": lambda pdf: add_page(pdf, text(1)),
    "Thai": SCRIPTS["Thai"][0],
    "a scan": title(fax(bilevel(printed()).crop((0, 0, 1700, 880)))),
}


def made_again(library, master, number, stored):
    policy, stencil = MarkPolicy(("spacing",), format=PICKY), library.folder / "again.stencil"
    prepare(master, stencil, policy, Layout.from_bytes(stored.to_bytes()))
    with Stencil.open(stencil, policy) as opened:
        opened.write_copy(library.key, number, again := library.folder / "again.pdf")
    return again


@pytest.mark.parametrize("kind", MASTERS)
def test_other_rules_make_the_same_copy(kind, library, tmp_path, monkeypatch):
    master = build(tmp_path / "master.pdf", MASTERS[kind])
    (number, first), (_, other) = (library.mark(master, methods=("spacing",)) for _ in range(2))
    stored = library.layout(library.add(master, methods=("spacing",)))
    monkeypatch.setattr(words, "_cuts", lambda *_: np.empty(0, int))

    assert made_again(library, master, number, stored).read_bytes() == first.read_bytes()
    known = library.copy(number), library.key, stored, library.master_file
    lacking = [lacking_methods(file, *known) for file in (first, other, master)]
    assert lacking == [[], ["spacing"], ["spacing"]]


def test_a_stored_gap_that_is_not_found_again_costs_only_its_run(library, tmp_path):
    master = build(tmp_path / "master.pdf", MASTERS["prose"])
    number, _ = library.mark(master, methods=("spacing",))
    stored = library.layout(library.add(master, methods=("spacing",)))
    start = stored.words.start.copy()
    start[3] += 1

    again = made_again(
        library, master, number, replace(stored, words=replace(stored.words, start=start))
    )

    assert library.named(again) == {number: ("spacing",)}


def test_another_masters_layout_is_refused(library, tmp_path):
    master = build(tmp_path / "master.pdf", MASTERS["prose"])
    other = library.add(build(tmp_path / "other.pdf", lambda pdf: add_page(pdf, text(2))))

    with pytest.raises(UnfitLayoutError):
        made_again(library, master, 1, library.layout(other))
