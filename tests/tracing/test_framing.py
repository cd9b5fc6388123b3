"""Attempts at a wrong name. Each class is a row of the table in docs/verdicts.md."""

import pikepdf
import pymupdf
import pytest

from sipmark.formats import CURRENT_FORMAT, FORMATS
from tests.support import collages, image_pages
from tests.support.collages import flattened, joined, snapshot, with_marks_of
from tests.support.library import Library, outcome
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.rewrites import REWRITES

every_format = pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
with_image_marks = pytest.mark.parametrize("format", [*FORMATS.values()][1:], ids=[*FORMATS][1:])


@pytest.fixture
def library(tmp_path, format):
    return Library(tmp_path / "library", format=format)


@pytest.fixture
def format():
    return CURRENT_FORMAT


@pytest.fixture
def book(master, new):
    """A cover without words, and two pages of prose."""
    return joined(new(), (collages.drawing_pdf(new(), 1), 0), (master, 0), (master, 1))


@pytest.fixture
def comic(new):
    with pikepdf.new() as pdf:
        for seed in range(2):
            image_pages.add_image_page(pdf, image_pages.jpeg(image_pages.artwork(seed, (480, 624))))
        pdf.save(master := new())
    return master


@pytest.fixture
def deck(new):
    """Two slides on one template."""
    with pymupdf.open() as slides:
        for text in ("Revenue grew in all regions this year", "Our plan for hiring is now ready"):
            slide, words = slides.new_page(width=720, height=405), text.split()
            collages.draw_shapes(slide, 1, pymupdf.Rect(30, 200, 690, 380))
            for line in range(3):
                slide.insert_text((50, 60 + 40 * line), " ".join(words[line:]), fontsize=26)
        slides.save(master := new())
    return master


def through_postscript(pdf, out):
    require("pdftops"), require("gs")
    return REWRITES["PostScript"](pdf, out)


def first_lines(pdf, bottom, out):
    """Every page with only its text above this height."""
    with pymupdf.open(pdf) as document:
        for page in document:
            page.add_redact_annot((0, bottom, 595, 842), fill=False)
            page.apply_redactions()
        document.save(out)
    return out


def verdicts(library, *files, **options):
    """For each number that is named: whether the match is transferable."""
    return {m.number: m.transferable for m in library.trace(*files, **options).matches}


class TestSomeoneWhoHasSeenAPage:
    @pytest.mark.parametrize(
        ("form", "format"),
        [
            *((form, each) for form in ("live", "a picture") for each in FORMATS.values()),
            *((form, CURRENT_FORMAT) for form in ("cropped", "too poor to measure")),
        ],
        ids=lambda value: getattr(value, "version", value),
    )
    def test_cannot_put_its_marks_on_washed_prose(self, form, library, master, new):
        alice, copy = library.mark(master)
        washed = joined(new(), (master, 1))
        if form == "cropped":
            washed = collages.passage(master, 1, (0, 60, 595, 150), new())
        elif form != "live":
            washed = flattened(master, [1], new(), dpi=130 if form == "a picture" else 45)

        assert outcome(library, with_marks_of(copy, 0, washed, new())) == ({}, {alice: (1,)})

    @pytest.mark.parametrize("rewrite", ["text to outlines", "four on a sheet"])
    def test_cannot_put_its_marks_on_rewritten_prose(self, rewrite, library, master, new):
        require("gs")
        alice, copy = library.mark(master)

        washed = REWRITES[rewrite](joined(new(), (master, 1), (master, 2)), new())
        verdict = library.trace(with_marks_of(copy, 0, washed, new()), render_seconds=0)

        assert (verdict.matches, [lead.number for lead in verdict.leads]) == ((), [alice])

    def test_cannot_make_another_file_count_together_with_it(self, library, book, new):
        alice, copy = library.mark(book)
        public = joined(new(), (copy, 1))
        cover, prose = (with_marks_of(copy, 1, joined(new(), (book, at)), new()) for at in (0, 2))

        beside_cover = library.trace(public, cover).files[cover]
        beside_prose = library.trace(public, prose).files[prose]

        assert [(m.number, m.transferable) for m in beside_cover.matches] == [(alice, True)]
        assert (beside_prose.matches, [lead.number for lead in beside_prose.leads]) == ((), [alice])

    def test_cannot_put_its_marks_on_prose_with_gaps_of_his_own(self, library, master, new):
        alice, copy = library.mark(master)
        _, jittered = Library(new("library"), seed=1).mark(master, methods=("spacing",))

        assert outcome(library, with_marks_of(copy, 0, jittered, new())) == ({}, {alice: (1, 2, 3)})

    @every_format
    @pytest.mark.parametrize("tagged", ["every page", "the cover"])
    def test_cannot_let_a_cover_ride_along_with_washed_pages(self, tagged, library, book, new):
        alice, copy = library.mark(book)
        framed = with_marks_of(copy, 1, book, new())
        if tagged == "the cover":
            framed = joined(new(), (copy, 0), (book, 1), (book, 2))

        verdict = library.trace(framed)

        assert (verdict.status, [lead.number for lead in verdict.leads]) == (
            "inconclusive",
            [alice],
        )
        assert "can be moved" in verdict.reason

    @every_format
    def test_cannot_make_other_pages_count_beside_that_page(self, library, book, new):
        alice, copy = library.mark(book)
        washed = with_marks_of(copy, 1, book, new())

        framed = joined(new(), (washed, 0), (copy, 1), (washed, 2))

        assert outcome(library, framed) == ({alice: (2,)}, {alice: (3,)})

    @pytest.mark.parametrize("methods", [None, ("spacing",)])
    def test_cannot_make_other_pages_count_by_hiding_it_under_them(
        self, methods, library, master, new
    ):
        alice, copy = library.mark(master, methods=methods)
        pictures = flattened(master, [1, 2], new(), dpi=45)
        with pymupdf.open(copy) as public, pymupdf.open(pictures) as washed:
            for page in washed:
                page.show_pdf_page(page.rect, public, 0, overlay=False)
            washed.insert_pdf(public, to_page=0)
            washed.save(framed := new())

        assert outcome(library, framed) == ({alice: (3,)}, {alice: (1, 2)})
        assert outcome(library, joined(new(), (copy, 0), (copy, 0))) == ({alice: (1, 2)}, {})

    @every_format
    def test_cannot_put_its_marks_on_many_pages_of_few_words(self, library, new):
        slides = first_lines(prose_pdf(new(), pages=10), 76, new())
        alice, copy = library.mark(slides, methods=("spacing", "graph"))

        assert outcome(library, with_marks_of(copy, 0, slides, new()))[0] == {}
        assert verdicts(library, copy) == {alice: False}

    @with_image_marks
    def test_cannot_put_its_marks_on_washed_images(self, library, comic, new):
        alice, copy = library.mark(comic)

        framed = with_marks_of(copy, 0, joined(new(), (comic, 1)), new())

        assert outcome(library, framed) == ({}, {alice: (1,)})

    @every_format
    def test_cannot_put_its_tint_on_another_page_unnoticed(self, format, library, new):
        drawings = joined(new(), *((collages.drawing_pdf(new(), seed), 0) for seed in range(2)))
        alice, copy = library.mark(drawings)
        framed = with_marks_of(copy, 0, joined(new(), (drawings, 1)), new())
        is_bound = format.methods["grid"].tint_is_bound

        for found in (framed, snapshot(framed, 0, new("png"))):
            assert verdicts(library, found) == ({} if is_bound else {alice: True})
        assert verdicts(library, joined(new(), (copy, 1))) == {alice: not is_bound}

    def test_cannot_put_its_tint_on_the_next_slide_by_way_of_postscript(self, library, deck, new):
        alice, copy = library.mark(deck, methods=("grid",))
        framed = with_marks_of(copy, 0, joined(new(), (deck, 1)), new())

        assert outcome(library, through_postscript(framed, new())) == ({}, {alice: (1,)})

    @every_format
    def test_can_mark_a_cover_alone_and_the_match_says_so(self, library, book, new):
        alice, copy = library.mark(book)

        framed = with_marks_of(copy, 1, joined(new(), (book, 0)), new())

        assert verdicts(library, framed) == {alice: True}
        assert verdicts(library, copy) == {alice: False}


class TestARecipient:
    @every_format
    @pytest.mark.parametrize("methods", [None, ("grid", "graph")])
    def test_cannot_hide_own_gaps_under_anothers_marks(self, methods, library, master, new):
        alice, copy = library.mark(master, methods=methods)
        bob, own = library.mark(master, methods=("spacing",))

        framed = with_marks_of(copy, 0, own, new())

        assert outcome(library, framed) == ({bob: (1, 2, 3)}, {alice: (1, 2, 3)})

    @pytest.mark.parametrize(("format", "methods"), [(FORMATS[2], None), (FORMATS[3], ("graph",))])
    def test_cannot_hide_own_images_in_anothers_file(self, methods, library, comic, new):
        (alice, copy), (bob, bobs) = library.mark(comic, methods=methods), library.mark(comic)
        with pikepdf.open(copy) as pdf, pikepdf.open(bobs) as own:
            for page, other in zip(pdf.pages, own.pages, strict=True):
                for name, image in page.get_images().items():
                    image.write(other.get_images()[name].read_raw_bytes(), filter=image.Filter)
            pdf.save(framed := new())

        assert outcome(library, framed) == ({bob: (1, 2)}, {alice: (1, 2)})
        assert verdicts(library, joined(new(), (bobs, 0)), render_seconds=0) == {bob: False}


class TestTwoRecipients:
    def test_cannot_make_a_third_copy_from_theirs(self, library, master, new):
        (alice, public), (bob, bobs), (carol, carols) = (library.mark(master) for _ in range(3))
        library.add_innocents(master, 1000)

        mixed = with_marks_of(public, 0, joined(new(), (bobs, 1), (carols, 2)), new())

        assert outcome(library, mixed) == ({bob: (1,), carol: (2,)}, {alice: (1, 2)})


class TestAWriterOfTheDatabase:
    def test_cannot_let_a_tag_decide_by_hiding_its_formats_layout(self, library, master, new):
        alice, copy = library.mark(master)
        framed = with_marks_of(copy, 0, master, new())

        del library.prepared[library.add(master, format=FORMATS[2])][library.format]

        assert outcome(library, framed) == ({}, {alice: (1, 2, 3)})


class TestHonestLeaks:
    @every_format
    @pytest.mark.parametrize("method", ["grid", "graph"])
    def test_a_copy_without_bound_marks_is_named_as_transferable(self, method, library, master):
        alice, copy = library.mark(master, methods=(method,))

        assert verdicts(library, copy) == {alice: True}

    def test_a_tint_that_has_lost_its_opacity_still_decides(self, library, deck, new):
        alice, copy = library.mark(deck, methods=("grid",))

        assert verdicts(library, through_postscript(copy, new())) == {alice: False}

    def test_one_readers_cover_beside_anothers_pages_names_both(self, library, book, new):
        (alice, copy), (bob, bobs) = library.mark(book), library.mark(book)

        assert verdicts(library, joined(new(), (copy, 0), (bobs, 1))) == {alice: True, bob: False}

    def test_a_tag_lets_fewer_gaps_decide_than_a_search(self, library, master, new):
        short = first_lines(master, 92, new())
        alice, copy = library.mark(short, methods=("spacing", "graph"))
        page = joined(new(), (copy, 0))
        library.add_innocents(short, 50_000)

        assert verdicts(library, page) == {alice: False}

    def test_images_that_were_left_as_they_are_refute_nothing(self, new, comic):
        library = Library(new("library"), format=FORMATS[2])
        alice, copy = library.mark(comic, keep_images=True)

        assert library.copies[alice].omissions.images == ((0, 1),)
        assert verdicts(library, joined(new(), (copy, 0))) == {alice: True}

    def test_a_tint_that_was_left_out_refutes_nothing(self, library, new):
        with pikepdf.open(collages.drawing_pdf(new(), 1)) as pdf:
            pdf.pages[0].Group = pikepdf.Dictionary(S=pikepdf.Name.Transparency, K=True)
            pdf.save(knockout := new())
        alice, copy = library.mark(knockout)

        assert library.copies[alice].omissions.tints == ((0, 0),)
        assert verdicts(library, copy) == {alice: True}

    def test_a_slide_that_repeats_the_one_before(self, library, master, new):
        steps = joined(new(), *[(master, 0)] * 3)
        alice, copy = library.mark(steps)

        assert outcome(library, copy) == ({alice: (1, 2, 3)}, {})
        assert verdicts(library, joined(new(), (copy, 2))) == {alice: False}
