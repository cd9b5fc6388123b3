import os
import random
import zlib

import pikepdf
import pytest
from pikepdf import Dictionary, Name

from sipmark.errors import RefusedError
from sipmark.pdf.open import refusals
from tests.support.traps import add_page, build, text


def assert_refused(library, path, cause):
    with pytest.raises(RefusedError, match=cause):
        library.mark(path)
    verdict = library.trace(path)
    assert verdict.status == "error"
    assert cause in verdict.reason


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>Not found</html>", "not a PDF"),
        (b"%PDF-1.7\n1 0 obj\n<< /Type /Cat", "truncated"),
        (b"%PDF-1.7\nnothing\n%%EOF\n", "damaged"),
    ],
)
def test_what_is_no_pdf_is_refused_with_its_cause(content, cause, library, tmp_path):
    (tmp_path / "bad.pdf").write_bytes(content)
    assert_refused(library, tmp_path / "bad.pdf", cause)


@pytest.mark.parametrize("kept", [0.4, 0.7, 0.9])
def test_a_truncated_master_is_refused_though_it_could_be_patched_up(kept, library, master):
    whole = master.read_bytes()
    master.write_bytes(whole[: int(len(whole) * kept)])

    with pytest.raises(RefusedError, match="truncated"):
        library.mark(master)


def test_a_torn_leak_still_names_its_copy(library, master, tmp_path):
    number, copy = library.mark(master)
    (tmp_path / "torn.pdf").write_bytes(copy.read_bytes().rpartition(b"\nxref")[0])

    assert list(library.named(tmp_path / "torn.pdf")) == [number]


def forms(depth, draws):
    def fill(pdf):
        resources = Dictionary()
        for _ in range(depth):
            form = pdf.make_stream(
                b"/X Do " * draws, Subtype=Name.Form, BBox=[0, 0, 9, 9], Resources=resources
            )
            resources = Dictionary(XObject=Dictionary(X=form))
        add_page(pdf, "/X Do").Resources = resources

    return fill


def bomb(pdf):
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(1 << 20)) for _ in range(260)) + packer.flush()
    add_page(pdf, pdf.make_stream(zlib.compress(packed), Filter=[Name.FlateDecode] * 2))


@pytest.mark.parametrize(
    ("fill", "cause"),
    [(forms(40, 1), "nests forms"), (forms(20, 10), "forms expand"), (bomb, "inflates")],
    ids=["deep", "wide", "bomb"],
)
def test_past_a_limit_comes_a_refusal(fill, cause, library, tmp_path):
    assert_refused(library, build(tmp_path / "big.pdf", fill, compress_streams=False), cause)


@pytest.mark.parametrize(
    ("limit", "value", "cause"), [("MOST_PAGES", 2, "pages"), ("MOST_FILE_BYTES", 999, "larger")]
)
def test_size_and_pages_are_limited(limit, value, cause, library, master, monkeypatch):
    monkeypatch.setattr(refusals, limit, value)
    assert_refused(library, master, cause)


def test_a_form_that_draws_itself_does_no_harm(library, tmp_path):
    def fill(pdf):
        form = pdf.make_stream(b"/X Do", Subtype=Name.Form, BBox=[0, 0, 9, 9])
        add_page(pdf, "/X Do " + text(1)).Resources.XObject = Dictionary(X=form)

    number, copy = library.mark(build(tmp_path / "loop.pdf", fill))

    assert "spacing" in library.named(copy)[number]


def test_a_mangled_file_is_marked_or_refused_and_never_crashes(library, tmp_path):
    whole = build(
        tmp_path / "whole.pdf", lambda pdf: add_page(pdf, text(1)), compress_streams=False
    ).read_bytes()
    chance, outcomes = random.Random(3), set()
    for trial in range(int(os.environ.get("FUZZ_FILES", "60"))):
        mangled = bytearray(whole)
        for _ in range(4):
            mangled[chance.randrange(20, len(whole))] = chance.choice(b"()<>[]/% 0-R\\")
        path = tmp_path / f"{trial}.pdf"
        path.write_bytes(mangled)
        try:
            number, copy = library.mark(path)
        except RefusedError:
            outcomes.add("refused")
        else:
            assert number in library.named(copy)
            outcomes.add("marked")
    assert "marked" in outcomes


def test_a_page_past_the_limits_does_not_shield_a_leak(library, master, tmp_path):
    number, copy = library.mark(master)
    with pikepdf.open(copy) as pdf:
        forms(40, 1)(pdf)
        pdf.save(tmp_path / "shielded.pdf")

    assert list(library.named(tmp_path / "shielded.pdf")) == [number]
