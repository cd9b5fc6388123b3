"""Which titles a verdict lists, and for which files it lists none."""

from itertools import count

import pymupdf
import pytest

from tests.support.collages import drawing_pdf, joined, passage, snapshot
from tests.support.library import Library
from tests.support.pdfs import prose_pdf


class Shelf(Library):
    """Two titles of four pages, the last of which is the same licence."""

    def __init__(self, folder):
        super().__init__(folder)
        self._names = count()
        self.licence = prose_pdf(self.new(), 1, seed=10)
        self.book, self.other = self.licensed(0, self.licence), self.licensed(2, self.licence)
        self.master, self.other_master = self.add(self.book), self.add(self.other)

    def new(self, suffix="pdf"):
        return self.folder / f"file-{next(self._names)}.{suffix}"

    def licensed(self, seed, licence):
        text = prose_pdf(self.new(), 3, seed)
        return joined(self.new(), *((text, page) for page in range(3)), (licence, 0))

    def titles(self, *files):
        verdict = self.trace(*files)
        return {t.master: (t.found_as, verdict.numbers(t.places)) for t in verdict.titles}


@pytest.fixture(scope="module")
def shelf(tmp_path_factory):
    return Shelf(tmp_path_factory.mktemp("shelf"))


def test_a_copy_its_master_and_its_unmarked_pages_are_told_apart(shelf):
    _, copy = shelf.mark(shelf.book)
    resaved = joined(shelf.new(), (shelf.book, 1), (shelf.book, 3))

    assert shelf.titles(copy) == {shelf.master: ("copy", (1, 2, 3, 4))}
    assert shelf.titles(shelf.book) == {shelf.master: ("master", (1, 2, 3, 4))}
    assert shelf.titles(resaved) == {shelf.master: ("unmarked", (1, 2))}
    assert "its master's own file" in shelf.trace(shelf.book).reason


def test_a_picture_that_names_nobody_has_its_title(shelf):
    picture = snapshot(shelf.book, 1, shelf.new("png"))

    assert shelf.titles(picture) == {shelf.master: ("unclear", (1,))}


def test_pages_of_two_titles_among_a_strangers_give_both(shelf):
    foreign = prose_pdf(shelf.new(), 3, seed=4)
    pages = (foreign, 0), (shelf.book, 1), (foreign, 1), (shelf.other, 2), (foreign, 2)

    assert shelf.titles(joined(shelf.new(), *pages)) == {
        shelf.master: ("unmarked", (2,)),
        shelf.other_master: ("unmarked", (4,)),
    }


def test_a_licence_page_does_not_make_a_file_ours(shelf):
    of_one_title = prose_pdf(shelf.new(), 1, seed=12)
    shelf.add(shelf.licensed(6, of_one_title))

    for file in (shelf.licensed(4, shelf.licence), shelf.licensed(4, of_one_title), shelf.licence):
        verdict = shelf.trace(file)
        assert (verdict.status, verdict.titles) == ("unmarked", ())
        assert "no title of the catalogue" in verdict.reason


def test_a_few_words_or_lines_in_common_do_not_either(shelf):
    def with_heading(seed):
        with pymupdf.open(prose_pdf(shelf.new(), 1, seed)) as pdf:
            pdf.new_page().insert_text((72, 200), "Published by the Example Press", fontsize=18)
            pdf.select([1, 0] if seed else [0, 1])
            pdf.save(path := shelf.new())
        return path

    shelf.add(with_heading(14))
    heading = joined(shelf.new(), (with_heading(16), 0))
    lines = passage(shelf.book, 1, (0, 60, 595, 92), shelf.new())

    assert shelf.trace(heading).pages[0].shows
    assert shelf.titles(heading) == shelf.titles(lines) == {}


def test_a_master_without_words_is_known_by_its_bytes_and_by_its_look(shelf):
    master = shelf.add(drawing := drawing_pdf(shelf.new(), 1))

    assert shelf.trace(drawing).status == "unmarked"
    assert shelf.titles(snapshot(drawing, 0, shelf.new("png"))) == {master: ("unclear", (1,))}


def test_the_pages_of_several_files_are_counted_on(shelf):
    number, copy = shelf.mark(shelf.book)
    files = [joined(shelf.new(), (copy, page)) for page in range(3)]

    verdict = shelf.trace(*files)

    assert [(m.number, verdict.numbers(m.counted)) for m in verdict.matches] == [
        (number, (1, 2, 3))
    ]
    assert shelf.titles(*files) == {shelf.master: ("copy", (1, 2, 3))}
