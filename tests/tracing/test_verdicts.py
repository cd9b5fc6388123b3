"""Ordinary situations in which a mark is present, and its recipient may still be innocent."""

from dataclasses import replace

import pikepdf
import pymupdf
import pytest

from sipmark.formats import FORMATS
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.verdict import LEAST_FALSE_MATCH
from tests.support import collages, image_pages
from tests.support.collages import flattened, joined, snapshot, without_text
from tests.support.library import Library, outcome
from tests.support.pdfs import prose_pdf


class TestInheritedMarks:
    @pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
    def test_a_proofs_page_in_a_second_edition(self, format, library, master, new):
        alice, proof = library.mark(master, format=format)
        edition = joined(new(), (master, 0), (proof, 1), (master, 2))
        dave, sold = library.mark(edition)
        first = [library.add(master, format=format)]

        assert outcome(library, sold) == ({dave: (1, 2, 3)}, {alice: (2,)})
        assert outcome(library, sold, masters=first) == ({dave: (1, 2, 3)}, {alice: (2,)})
        assert outcome(library, proof) == ({alice: (1, 3)}, {alice: (2,)})
        assert outcome(library, edition) == ({}, {alice: (2,)})
        assert library.trace(edition).status == "inconclusive"
        picture = snapshot(sold, 1, new("png"))
        assert outcome(library, picture, masters=first) == ({}, {alice: (1,)})

    def test_the_answer_is_kept_and_the_master_is_not_opened_again(self, library, master, new):
        alice, proof = library.mark(master)
        edition = library.add(joined(new(), (master, 0), (proof, 1)))
        before = outcome(library, proof)
        library.files[edition].unlink()

        assert outcome(library, proof) == before == ({alice: (1, 3)}, {alice: (2,)})

    def test_a_locked_edition_counts_as_carrying_the_mark(self, library, master, new):
        alice, proof = library.mark(master)
        edition = collages.locked(joined(new(), (master, 0), (proof, 1)), new(), "shop")
        dave, sold = library.mark(edition, passwords=("shop",))
        leaked = collages.unlocked(sold, new(), "shop")

        assert outcome(library, leaked) == ({dave: (1, 2)}, {alice: (2,)})
        assert "cannot be read" in library.trace(leaked).leads[0].reason
        # Its layout shows that the first page is as in the first edition.
        assert library.named(joined(new(), (proof, 0))) == {alice: ("spacing",)}

    def test_an_earlier_edition_hinders_nothing_even_if_it_is_locked(self, library, master, new):
        library.mark(collages.locked(master, new(), "shop"), passwords=("shop",))
        number, copy = library.mark(master, methods=("grid",))

        assert outcome(library, copy) == ({number: (1, 2, 3)}, {})

    def test_a_facsimile_in_an_anthology_that_there_is_no_time_to_search(
        self, library, master, new
    ):
        alice, proof = library.mark(master)
        other = prose_pdf(new(), seed=4)
        facsimile = flattened(proof, [1], new())
        _, sold = library.mark(joined(new(), (other, 0), (facsimile, 0), (other, 1)))

        matches, leads = outcome(library, snapshot(sold, 1, new("png")), render_seconds=0)

        assert (alice in matches, leads) == (False, {alice: (1,)})

    @pytest.mark.parametrize(
        ("kind", "format"),
        [
            *(("text", 1), ("text", 2), ("text in its own page", 2), ("locked text", 2)),
            *(("picture", 1), ("picture in two editions", 2), ("scan", 2)),
        ],
    )
    def test_a_few_lines_of_a_proof_among_other_text(self, kind, format, library, master, new):
        alice, proof = library.mark(master, format=FORMATS[format], methods=("spacing",))
        lines = place = (60, 190, 540, 280)
        host, index = (master, 1) if "own page" in kind else (prose_pdf(new(), 1, seed=4), 0)
        if host != master:
            place = (60, 500, 540, 590)
        quoted = collages.passage(proof, 1, lines, new())
        if "text" not in kind:
            quoted = snapshot(quoted, 0, new("png"), 200, lines)
        edition = collages.pasted(host, index, place, quoted, lines, new())
        if kind == "scan":
            edition = flattened(edition, [0], new(), dpi=200)
        found = snapshot(edition, 0, new("png"), 150, place)
        assert list(library.named(found)) == [alice]

        if "locked" in kind:
            library.add(collages.locked(edition, new(), "shop"), passwords=("shop",))
        else:
            library.add(edition)
        if "two editions" in kind:
            library.add(joined(new(), (edition, 0), (host, 0)))

        assert outcome(library, found) == ({}, {alice: (1,)})
        assert outcome(library, joined(new(), (proof, 0))) == ({alice: (1,)}, {})

    def test_a_proof_attached_to_a_master_from_before_such_were_refused(self, library, master, new):
        alice, proof = library.mark(master)
        with pikepdf.open(prose_pdf(new(), 1, seed=4)) as host:
            host.attachments["proof.pdf"] = proof.read_bytes()
            host.save(edition := new())
        dave, sold = library.mark(edition, format=FORMATS[1])

        assert outcome(library, sold) == ({dave: (1,)}, {alice: (2, 3, 4)})

    def test_a_proofs_page_drawn_by_an_annotation(self, library, master, new):
        alice, proof = library.mark(master)
        with pikepdf.open(proof) as source, pikepdf.new() as pdf:
            drawn = pdf.copy_foreign(source.pages[1].as_form_xobject())
            stamp = {
                "/Subtype": pikepdf.Name.Stamp,
                "/Rect": [0, 0, 595, 842],
                "/AP": {"/N": drawn},
            }
            pdf.add_blank_page(page_size=(595, 842)).Annots = [pdf.make_indirect(stamp)]
            pdf.save(edition := new())
        library.add(edition)

        assert outcome(library, edition) == ({}, {alice: (1,)})

    @pytest.mark.parametrize("kind", ["scan", "comic"])
    def test_a_page_image_of_a_copy_in_an_anthology(self, kind, library, new):
        with pikepdf.new() as pdf:
            image_pages.add_image_page(pdf, collages.page_image(kind))
            pdf.save(master := new())
        alice, proof = library.mark(master)
        with pikepdf.open(proof) as source, pikepdf.new() as pdf:
            (image,) = source.pages[0].get_images().values()
            image_pages.add_image_page(pdf, pdf.copy_foreign(image))
            pdf.save(anthology := new())
        library.add(anthology)

        assert outcome(library, anthology, masters=[library.add(master)]) == ({}, {alice: (1,)})

    @pytest.mark.parametrize("fate", ["lost", "replaced"])
    def test_an_edition_that_is_not_in_the_store_counts_as_carrying_the_mark(
        self, fate, library, master, new
    ):
        alice, proof = library.mark(master)
        stored = library.files[library.add(joined(new(), (master, 0), (proof, 1)))]
        stored.unlink()
        if fate == "replaced":
            joined(stored, (master, 0), (master, 1))

        assert outcome(library, joined(new(), (proof, 1))) == ({}, {alice: (1,)})

    @pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
    def test_an_edition_that_a_restored_ledger_has_lost(self, format, library, master, new):
        alice, proof = library.mark(master, format=format)
        later = Library(new("library"))  # with the same key
        later.random.seed(1)
        dave, sold = later.mark(joined(new(), (master, 0), (proof, 1)))

        assert outcome(library, sold) == ({}, {alice: (2,), dave: (1, 2)})
        assert outcome(library, proof) == ({alice: (1, 2, 3)}, {})

    def test_an_edition_without_layouts_counts_as_carrying_the_mark(self, library, master, new):
        alice, proof = library.mark(master, methods=("spacing",))
        edition = library.add(joined(new(), (master, 0), (proof, 1)))
        library.history.keep_search(edition, None, [(1, MasterPage(library.add(master), 1))])
        library.files[edition].unlink()
        library.prepared[edition].clear()
        for rows in library.index.values():
            rows[:] = [row for row in rows if row.master != edition]

        assert outcome(library, proof) == ({alice: (1, 3)}, {alice: (2,)})

    def test_a_later_title_beside_a_page_does_not_shield_it(self, library, master, new):
        alice, copy = library.mark(master)
        library.add(other := flattened(prose_pdf(new(), 1, seed=4), [0], new()))
        with pymupdf.open() as collage:
            sheet = collage.new_page(width=1190)
            for left, source in ((0, copy), (595, other)):
                with pymupdf.open(source) as document:
                    sheet.show_pdf_page(pymupdf.Rect(left, 0, left + 595, 842), document, 0)
            collage.save(found := new())

        assert outcome(library, snapshot(found, 0, new("png"))) == ({alice: (1,)}, {})

    def test_a_cover_without_words(self, library, master, new):
        book = joined(new(), (collages.drawing_pdf(new(), 1), 0), (master, 0), (master, 1))
        alice, proof = library.mark(book)
        other = prose_pdf(new(), seed=4)
        library.add(edition := joined(new(), (proof, 0), (other, 0), (other, 1)))

        assert outcome(library, joined(new(), (edition, 0))) == ({}, {alice: (1,)})

    def test_pages_that_are_set_aside_do_not_help_the_others(self, library, new):
        master = prose_pdf(new(), pages=30)
        (alice, proof), (bob, bobs) = (library.mark(master, methods=("spacing",)) for _ in "ab")
        library.add(joined(new(), *((proof, index) for index in range(6))))
        mixed = joined(new(), *((proof if index < 6 else bobs, index) for index in range(30)))

        matches, leads = outcome(library, mixed)

        assert (matches, leads) == ({bob: tuple(range(7, 31))}, {alice: (1, 2, 3, 4, 5, 6)})

    def test_faint_inherited_pages_do_not_add_up(self, library, new):
        with pymupdf.open(prose_pdf(new(), pages=8)) as document:
            for page in document:
                page.add_redact_annot((0, 76, 595, 842))
                page.apply_redactions()
            document.save(master := new())
        alice, proof = library.mark(master, methods=("spacing",))
        (match,) = library.trace(proof).matches
        assert not library.named(joined(new(), (proof, 0)))

        library.add(edition := joined(new(), *((proof, index) for index in range(8))))

        assert (match.number, outcome(library, edition)[0]) == (alice, {})


class TestMarksWithoutTheTitle:
    def test_other_text_on_a_copys_pages(self, library, master, new):
        with pikepdf.open(master) as pdf:
            pdf.add_blank_page(page_size=(595, 842))
            pdf.save(with_blank := new())
        alice, copy = library.mark(with_blank)
        emptied = without_text(copy, new())
        with pymupdf.open(emptied) as retyped, pymupdf.open(prose_pdf(new(), seed=2)) as other:
            for page in retyped:
                page.show_pdf_page(page.rect, other, 0)
            retyped.save(letterhead := new())

        for found in (emptied, letterhead):
            assert outcome(library, found) == ({}, {alice: (1, 2, 3, 4)})
        assert outcome(library, copy) == ({alice: (1, 2, 3)}, {})

    @pytest.mark.parametrize("pages_of", ["another title", "the master", "another copy"])
    def test_other_pages_in_a_copys_file(self, pages_of, library, master, new):
        (alice, copy), (bob, bobs) = library.mark(master), library.mark(master)
        sources = {"the master": master, "another copy": bobs}
        source = sources.get(pages_of) or prose_pdf(new(), 3, seed=2)
        with pikepdf.open(copy) as shell, pikepdf.open(source) as other:
            shell.pages.extend(other.pages)
            del shell.pages[:3]
            shell.save(found := new())

        named = {bob: (1, 2, 3)} if source == bobs else {}
        assert outcome(library, found) == (named, {alice: (1, 2, 3)})

    def test_another_copys_text_on_a_copys_pages(self, library, master, new):
        alice, copy = library.mark(master)
        bob, bobs = library.mark(master, methods=("spacing",))
        with pymupdf.open(without_text(copy, new())) as sheets, pymupdf.open(bobs) as text:
            for page in sheets:
                page.show_pdf_page(page.rect, text, page.number)
            sheets.save(found := new())

        assert outcome(library, found) == ({bob: (1, 2, 3)}, {alice: (1, 2, 3)})

    def test_other_words_on_a_slides_template(self, library, new):
        def write(page, lines):
            for row, line in enumerate(lines):
                page.insert_text((200, 150 + 60 * row), line, fontsize=26)

        with pymupdf.open() as deck:
            page = deck.new_page(width=720, height=540)
            for seed in range(3):
                collages.draw_shapes(page, seed, pymupdf.Rect(0, 0, 150, 540))
                collages.draw_shapes(page, seed, pymupdf.Rect(0, 380, 720, 540))
            write(
                page, ["Sales rose in every region", "Costs fell by a tenth", "Next: new markets"]
            )
            deck.save(master := new())
        alice, copy = library.mark(master)
        with pymupdf.open(without_text(copy, new())) as reused:
            write(
                reused[0], ["Our allotment society", "meets on Thursdays", "Bring your own spade"]
            )
            reused.save(found := new())

        assert list(library.named(copy)) == list(library.named(snapshot(copy, 0, new("png"))))
        assert outcome(library, found) == ({}, {alice: (1,)})
        assert library.named(snapshot(found, 0, new("png"))) == {}

    @pytest.mark.parametrize("method", ["grid", "graph"])
    def test_a_page_without_words_is_known_by_its_pixels(self, method, library, new):
        drawings = [(collages.drawing_pdf(new(), seed), 0) for seed in range(7)]
        number, copy = library.mark(joined(new(), *drawings), methods=(method,))
        library.index.clear()

        (match,) = library.trace(joined(new(), (copy, 6))).matches

        assert (match.number, [page.master_page for page in match.counted]) == (number, [6])

    def test_a_title_that_is_all_blank_still_traces(self, library, new):
        with pikepdf.new() as pdf:
            pdf.add_blank_page()
            pdf.save(master := new())
        number, copy = library.mark(master)

        assert library.named(copy) == {number: ("grid", "graph")}


class TestNothingIsHidden:
    def test_one_readers_cover_on_anothers_scan(self, library, master, new):
        (alice, copy), (bob, bobs) = library.mark(master), library.mark(master)
        scan = flattened(bobs, [1, 2], new())
        found = joined(new(), (copy, 0), (scan, 0), (scan, 1))

        hurried = library.trace(found, render_seconds=0)

        assert outcome(library, found) == ({alice: (1,), bob: (2, 3)}, {})
        assert (len(hurried.matches), hurried.pages_examined, len(hurried.pages)) == (2, 2, 3)
        assert "no time to examine 1 of 3 pages" in hurried.reason

    def test_one_page_of_another_copy_among_many(self, library, new):
        master = prose_pdf(new(), pages=60)
        (_, copy), (bob, bobs) = library.mark(master), library.mark(master, methods=("spacing",))
        found = joined(new(), *((bobs if index == 2 else copy, index) for index in range(60)))

        verdict = library.trace(found)

        assert [len(match.pages) for match in verdict.matches if match.number != bob] == [59]
        assert [match.pages for match in verdict.matches if match.number == bob] == [(3,)]
        assert (verdict.pages_examined, verdict.reason) == (60, None)

    def test_a_pdf_of_unknown_pictures_is_inconclusive(self, library, master, new):
        library.mark(master)

        assert library.trace(collages.drawing_pdf(new(), 1)).status == "inconclusive"

    def test_together_a_file_lists_only_what_it_adds_to(self, library, master, new):
        (alice, copy), (bob, bobs) = library.mark(master), library.mark(master)
        files = copy, joined(new(), (bobs, 2)), master, prose_pdf(new(), seed=2), new()

        verdict = library.trace(*files)

        assert [
            (own.status, {match.number: match.pages for match in own.matches})
            for own in map(verdict.files.get, files)
        ] == [
            ("traced", {alice: (1, 2, 3)}),
            ("traced", {bob: (1,)}),
            ("unmarked", {}),
            ("unmarked", {}),
            ("error", {}),
        ]

    def test_a_record_that_cannot_be_trusted_names_nobody(self, library, master):
        number, copy = library.mark(master)
        library.copies[number] = replace(library.copies[number], fault="Its seal is broken.")

        verdict = library.trace(copy)

        assert (verdict.status, verdict.matches) == ("inconclusive", ())
        assert [(lead.number, lead.reason) for lead in verdict.leads] == [(number, verdict.reason)]
        assert verdict.reason == "Its seal is broken."


def test_the_bound_counts_every_trial_and_claims_no_more_than_the_key(tmp_path, master):
    library = Library(tmp_path / "many")
    _, copy = library.mark(master)
    library.add_innocents(master, 99)

    (match,) = library.trace(copy).matches

    assert match.chances == 100 * (3 + 1)
    assert match.false_match == LEAST_FALSE_MATCH == 2**-256
