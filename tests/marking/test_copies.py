"""A copy is its master in all that a reader, or a reader's software, looks at."""

import numpy as np
import pikepdf
import pytest
from pikepdf import Dictionary, Name

from sipmark.errors import RefusedError
from sipmark.formats import METHODS
from sipmark.marking import DamagedStencilError, MarkPolicy, Stencil, prepare
from sipmark.marking.reading_back import lacking_methods
from sipmark.methods.graph import GRAPH
from sipmark.methods.spacing.moves import MOST_MOVE
from sipmark.pdf.open.viewing import live_words, view_pdf
from sipmark.pdf.write import template
from sipmark.survey.layout import Layout
from tests.support import looks
from tests.support.features import PROSE, furnished
from tests.support.traps import add_page, build, lines, text


@pytest.mark.parametrize(
    "saving",
    [
        {"force_version": "1.3"},
        {"min_version": "2.0", "object_stream_mode": pikepdf.ObjectStreamMode.generate},
        {"linearize": True},
    ],
    ids=["1.3", "object streams", "linearized"],
)
def test_keeps_structure_and_kind(saving, library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", furnished, **saving)
    _, copy = library.mark(master)

    assert looks.is_sound(copy)
    assert copy.read_bytes().count(b"%%EOF") == master.read_bytes().count(b"%%EOF")
    assert b"sipmark" not in copy.read_bytes().lower()
    with pikepdf.open(master) as before, pikepdf.open(copy) as after:
        assert (after.pdf_version, after.is_linearized) == (
            before.pdf_version,
            before.is_linearized,
        )
        assert after.Root.Metadata.read_bytes() == before.Root.Metadata.read_bytes()
        assert dict(after.docinfo) == dict(before.docinfo)
        first, second = (page.obj.objgen for page in after.pages)
        assert after.Root.Outlines.First.Dest[0].objgen == second
        assert after.pages[0].Annots[0].Dest[0].objgen == second
        assert after.Root.StructTreeRoot.K.Pg.objgen == first
        assert after.Root.AcroForm.Fields[0].V == "007"
        assert after.attachments["notes.txt"].get_file().read_bytes() == b"attached"


@pytest.mark.parametrize("user", ["", "pässword"])
@pytest.mark.parametrize(("revision", "aes"), [(2, False), (3, False), (4, True), (6, True)])
def test_keeps_encryption(revision, aes, user, library, tmp_path, programs):
    allow = pikepdf.Permissions(extract=False, modify_other=False)
    lock = pikepdf.Encryption("owner", user, revision, allow, aes, metadata=aes)
    master = build(tmp_path / "master.pdf", PROSE, encryption=lock)
    number, copy = library.mark(master, passwords=("wrong", user))

    assert library.named(copy, passwords=[user]) == {number: METHODS}
    with (
        pikepdf.open(master, password="owner") as before,
        pikepdf.open(copy, password="owner") as after,
    ):
        assert (after.encryption.R, after.allow) == (before.encryption.R, before.allow)
        assert after.encryption.stream_method == before.encryption.stream_method
        assert after.check_pdf_syntax() == []
    (stencil,) = library.stencils.values()
    assert lines(1)[0].split()[0].encode() + b" " not in stencil.read_bytes()
    if user:
        for attempt in (
            lambda: prepare(master, tmp_path / "stencil", MarkPolicy()),
            lambda: Stencil.open(stencil, MarkPolicy(passwords=("wrong",))),
        ):
            with pytest.raises(RefusedError, match="password"):
                attempt()
        assert library.trace(copy).status == "error"


def test_a_signed_file_is_marked_only_by_leave(library, tmp_path):
    def signed(pdf):
        PROSE(pdf)
        signature = Dictionary(FT=Name.Sig, V=Dictionary(ByteRange=[0, 1, 2, 3]))
        pdf.Root.AcroForm = Dictionary(Fields=[Dictionary(Kids=[pdf.make_indirect(signature)])])

    master = build(tmp_path / "master.pdf", signed)
    with pytest.raises(RefusedError, match="signed"):
        library.mark(master)
    number, copy = library.mark(master, break_signatures=True)
    assert number in library.named(copy)
    with pytest.raises(RefusedError, match="signed"):
        Stencil.open(next(iter(library.stencils.values())), MarkPolicy())


def test_line_ends_stay_and_words_move_little(library, master):
    _, copy = library.mark(master)
    with view_pdf(master) as before, view_pdf(copy) as after:
        old, new = live_words(before[0]), live_words(after[0])
    moves = abs(new.start - old.start).max(axis=1) / old.em
    ends = (np.diff(old.line, prepend=-1) > 0) | (np.diff(old.line, append=10**6) > 0)

    assert moves[ends].max() < 1e-3
    assert MOST_MOVE / 2 < moves.max() <= MOST_MOVE + 1e-3


@pytest.mark.parametrize(
    "shown",
    [
        "(chapter . . . . . . . . . . . . . . . . . . . . . . . . 36) Tj",
        "[(north) -4000 (south) -4000 (eastern) -4000 (western)] TJ",
        "(1024 2048 4096 8192 1000 2000) Tj",
        "(x = a + b - c + y) Tj",
        "-1.4 Tw (words that are set too tightly to part) Tj 0 Tw",
        "3 Tr (text that a scanner has hidden under its picture) Tj 0 Tr",
        "(a heading with a shadow drawn under it) Tj 1 -1 Td " * 2,
    ],
    ids=["leaders", "table", "figures", "formula", "tight", "invisible", "shadow"],
)
def test_aligned_and_fragile_text_is_left_alone(shown, library, tmp_path):
    def fill(pdf):
        add_page(pdf, text(1))
        add_page(pdf, f"BT /F1 11 Tf 60 700 Td {shown} ET")

    layout = library.layout(library.add(build(tmp_path / "master.pdf", fill)))

    assert layout.gap_counts[0] > 300
    assert layout.gap_counts[1] == 0


def test_a_page_without_gaps_gets_grid_and_graph(library, tmp_path):
    master = build(tmp_path / "blank.pdf", lambda pdf: pdf.add_blank_page())
    number, copy = library.mark(master)

    assert library.named(copy) == {number: ("grid", "graph")}
    with pytest.raises(RefusedError, match="cannot carry spacing: it has 0 usable word gaps"):
        library.mark(master, methods=("spacing", "grid"))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_alone_is_all_that_a_copy_has(method, library, master):
    (number, copy), (_, other) = (library.mark(master, methods=(method,)) for _ in range(2))

    assert library.named(copy) == {number: (method,)}
    known = library.copy(number), library.key, library.layout(library.add(master))
    lacking = [lacking_methods(file, *known, library.master_file) for file in (copy, other, master)]
    assert lacking == [[], [method], [method]]


def test_a_copy_made_again_has_the_same_bytes(library, master, tmp_path):
    number, copy = library.mark(master)
    prepared = prepare(master, tmp_path / "stencil", MarkPolicy())
    with Stencil.open(tmp_path / "stencil", MarkPolicy()) as stencil:
        stencil.write_copy(library.key, number, tmp_path / "again.pdf")

    assert (tmp_path / "again.pdf").read_bytes() == copy.read_bytes()
    stored = Layout.from_bytes(prepared.layout.to_bytes())
    assert np.array_equal(stored.page(2).words.start, prepared.layout.page(2).words.start)


@pytest.mark.parametrize("tear", [lambda whole: whole[:-40], lambda whole: b"x" + whole[1:]])
def test_a_torn_stencil_is_noticed(tear, master, tmp_path):
    stencil = tmp_path / "stencil"
    prepare(master, stencil, MarkPolicy())
    stencil.write_bytes(tear(stencil.read_bytes()))

    with pytest.raises(DamagedStencilError):
        Stencil.open(stencil, MarkPolicy())


def test_a_copy_is_the_same_in_chunks_of_any_size(library, master, tmp_path, monkeypatch):
    number, copy = library.mark(master)
    monkeypatch.setattr(template, "_CHUNK", 1000)
    monkeypatch.setattr(template, "_MOST_KEPT_BYTES", 0)
    with Stencil.open(*library.stencils.values(), MarkPolicy()) as stencil:
        for each in (number + 1, number):
            stencil.write_copy(library.key, each, tmp_path / "again.pdf")

    assert (tmp_path / "again.pdf").read_bytes() == copy.read_bytes()


def test_a_graph_is_taken_for_its_own_number_only(library, master):
    number, copy = library.mark(master, methods=("graph",))
    with view_pdf(copy) as document:
        assert GRAPH.has_in_objects(document, library.key, number)
        assert not GRAPH.has_in_objects(document, library.key, number + 1)
