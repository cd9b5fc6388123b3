"""Leaks as they arrive: in archives, attached to other PDFs, or from a phone."""

import zipfile

import pikepdf
import pillow_heif
import pymupdf
import pytest
from PIL import Image

from sipmark.errors import RefusedError
from sipmark.marking import MarkPolicy, prepare, refuse_if_marked
from sipmark.tracing import unpacking
from sipmark.tracing.report import evidence_report
from tests.support.collages import snapshot
from tests.support.library import Library
from tests.support.pdfs import prose_pdf


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    library = Library(tmp_path_factory.mktemp("archives"))
    master = prose_pdf(library.folder / "master.pdf")
    return library, *library.mark(master), *library.mark(master)


def zipped(out, members):
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content if isinstance(content, bytes) else content.read_bytes())
    return out


def with_attachment(out, attached, *, pinned=False):
    with pymupdf.open(prose_pdf(out.with_suffix(".host"), 1, seed=3), filetype="pdf") as host:
        if pinned:
            host[0].add_file_annot((20, 20), attached.read_bytes(), "book.pdf")
        else:
            host.embfile_add("book.pdf", attached.read_bytes())
        host.save(out, deflate=True)
    return out


def test_an_archives_pages_are_counted_on_and_its_names_are_not_used(issued, tmp_path):
    library, alice, copy, bob, bobs = issued
    picture = snapshot(bobs, 1, tmp_path / "page.png")
    members = {"read me.txt": b"enjoy", "../escaped.pdf": copy, f"{tmp_path}/escaped": picture}
    (tmp_path / "inbox").mkdir()
    found = zipped(tmp_path / "inbox/comic.cbz", members)

    verdict = library.trace(found)

    assert {m.number: m.pages for m in verdict.matches} == {alice: (1, 2), bob: (3,)}
    assert (verdict.pages_examined, verdict.reason) == (3, None)
    assert not list(tmp_path.rglob("escaped*"))
    assert "Page 3 of comic.cbz, beside page 2" in evidence_report([found], verdict, library, {})


@pytest.mark.parametrize("pinned", [False, True])
def test_an_attached_pdf_is_traced_and_bars_its_host_as_a_master(issued, tmp_path, pinned):
    library, alice, copy, *_ = issued
    host = with_attachment(tmp_path / "host.pdf", copy, pinned=pinned)

    assert [(m.number, m.pages) for m in library.trace(host).matches] == [(alice, (2, 3))]
    with pytest.raises(RefusedError, match="carries the mark"):
        refuse_if_marked(host, prepare(host, tmp_path / "stencil", MarkPolicy()), library, ())


def test_a_heic_photo_is_traced(issued, tmp_path):
    library, alice, copy, *_ = issued
    with Image.open(snapshot(copy, 0, tmp_path / "page.png", dpi=90)) as page:
        pillow_heif.from_pillow(page).save(tmp_path / "page.heic", quality=60)

    assert list(library.named(tmp_path / "page.heic")) == [alice]


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [
        ("MOST_MEMBERS", 2, "more than 2 files"),
        ("MOST_DEPTH", 1, "over 1 deep"),
        ("MOST_UNPACKED_BYTES", 1 << 20, "more than 1 MB"),
    ],
)
def test_what_lies_past_a_limit_is_reported_and_shields_nothing(
    issued, tmp_path, monkeypatch, limit, value, cause
):
    library, alice, copy, _, bobs = issued
    inner = zipped(tmp_path / "inner.zip", {"zeros": bytes(2 << 20), "b.pdf": bobs})
    monkeypatch.setattr(unpacking, limit, value)

    verdict = library.trace(zipped(tmp_path / "outer.zip", {"a.pdf": copy, "inner.zip": inner}))

    assert [match.number for match in verdict.matches] == [alice]
    assert verdict.pages_examined == 2 < len(verdict.pages)
    assert cause in verdict.reason


def test_an_attachment_is_not_inflated_past_the_limit(issued, tmp_path, monkeypatch):
    library, *_ = issued
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", 1, seed=3)) as pdf:
        pdf.attachments["zeros"] = bytes(8 << 20)
        pdf.save(tmp_path / "host.pdf")
    monkeypatch.setattr(unpacking, "MOST_UNPACKED_BYTES", 1 << 20)

    verdict = library.trace(tmp_path / "host.pdf")

    assert (verdict.status, "more than 1 MB" in verdict.reason) == ("error", True)


def test_a_useless_archive_is_an_error_with_its_cause(issued, tmp_path):
    library, _, copy, *_ = issued
    whole = zipped(tmp_path / "whole.zip", {"a.pdf": copy}).read_bytes()
    (tmp_path / "cut.zip").write_bytes(whole[:200])
    (tmp_path / "spoilt.zip").write_bytes(whole[:200] + bytes(50) + whole[250:])
    zipped(tmp_path / "text.zip", {"a.txt": b"nothing"})

    for name, cause in {"cut": "damaged", "spoilt": "damaged", "text": "no PDF"}.items():
        verdict = library.trace(tmp_path / f"{name}.zip")
        assert (verdict.status, cause in verdict.reason) == ("error", True)
