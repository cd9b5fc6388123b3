"""Leaks as they arrive: in archives and e-mails, attached to other PDFs, or from a phone."""

import gzip
import io
import tarfile
import zipfile
from email.message import EmailMessage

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


def tarred(members, packing=""):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode=f"w:{packing}") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, "elsewhere"
        archive.addfile(link)
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return out.getvalue()


def mail(attached=None, text="Here it is."):
    message = EmailMessage()
    message["Subject"], message["From"] = "Look", "a@example.org"
    message.set_content(text)
    if isinstance(attached, bytes):
        message.add_attachment(attached, "application", "octet-stream", filename="böok")
    elif attached:
        message.add_attachment(attached)
    return message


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
    assert verdict.pages_examined == len(verdict.pages) == 3
    assert verdict.reason.startswith("Not read: read me.txt.")
    assert not list(tmp_path.rglob("escaped*"))
    assert "Page 3 of comic.cbz, beside page 2" in evidence_report([found], verdict, library, {})


SENT = b"From a@example.org Mon Jan  1 10:00:00 2024\n"
PACKINGS = {
    "tar": lambda pdf: tarred({"a": pdf}),
    "tar.bz2": lambda pdf: tarred({"a": pdf}, "bz2"),
    "tar.xz in a tar.gz": lambda pdf: tarred({"a": tarred({"b": pdf}, "xz")}, "gz"),
    "gz": gzip.compress,
    "e-mail": lambda pdf: bytes(mail(pdf)),
    "forwarded": lambda pdf: bytes(mail(mail(pdf))),
    "mailbox": lambda pdf: SENT + bytes(mail(b"")) + b"\n" + SENT + bytes(mail(pdf)),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_packed_copy_is_traced_beside_a_harmless_pdf(issued, tmp_path, packing):
    library, alice, copy, *_ = issued
    harmless = prose_pdf(tmp_path / "harmless.pdf", 1, seed=3)
    members = {"harmless.pdf": harmless, "packed": PACKINGS[packing](copy.read_bytes())}

    verdict = library.trace(zipped(tmp_path / "found.zip", members))

    assert ([(m.number, m.pages) for m in verdict.matches], verdict.unread) == (
        [(alice, (2, 3))],
        (),
    )


def test_only_a_file_that_was_read_whole_is_unmarked(issued, tmp_path):
    library, _, copy, *_ = issued
    harmless, marked = prose_pdf(tmp_path / "a.pdf", 1, seed=3).read_bytes(), copy.read_bytes()
    advice = {
        b"7z\xbc\xaf\x27\x1c" + marked: "7z archives. Unpack it",
        b"Rar!\x1a\x07\0" + marked: "RAR archives. Unpack it",
        b"Some notes": "not a PDF",
        gzip.compress(marked)[:-50]: "damaged",
        tarred({"a": harmless}) + tarred({"b": marked}): "rest of the archive",
        tarred({"a" * (2 << 20): marked}): "damaged",
        bytes(mail(text='<img src="data:image/png;base64,AAAA">')): "not a PDF",
    }

    def verdict_beside(member):
        (tmp_path / "found").write_bytes(tarred({"a.pdf": harmless, "odd\x1bone": member}))
        return library.trace(tmp_path / "found")

    assert verdict_beside(bytes(mail(harmless))).status == "unmarked"
    for member, words in advice.items():
        verdict = verdict_beside(member)
        assert (verdict.status, len(verdict.unread)) == ("inconclusive", 1), words
        assert "Not read: odd?one" in verdict.reason and words in verdict.reason


def test_a_file_that_is_not_read_leaves_the_verdict_on_the_others(issued, tmp_path):
    library, *_ = issued
    Image.new("L", (50, 50), 255).save(crop := tmp_path / "crop.png")
    (notes := tmp_path / "notes.txt").write_text("Seen on a forum")

    verdict = library.trace(crop, notes)

    assert (verdict.status, verdict.files[notes].status) == ("inconclusive", "error")
    assert verdict.reason.startswith(f"{verdict.files[crop].reason} Not read: notes.txt.")


@pytest.mark.parametrize("hiding", ["invisible", "transparent", "covered"])
def test_the_picture_is_read_where_hidden_text_stands_as_in_the_master(issued, tmp_path, hiding):
    library, alice, copy, *_ = issued
    picture = snapshot(copy, 0, tmp_path / "page.png", dpi=90)
    with pikepdf.open(library.folder / "master.pdf") as pdf:
        del pdf.pages[1:]
        page = pdf.pages[0]
        page.Resources.ExtGState = {"/Clear": {"/ca": 0}}
        state = {"invisible": b"3 Tr ", "transparent": b"/Clear gs ", "covered": b""}[hiding]
        page.Contents.write(b"q " + state + page.Contents.read_bytes() + b" Q")
        pdf.save(tmp_path / "text.pdf")
    with pymupdf.open(tmp_path / "text.pdf") as scan:
        scan[0].insert_image(scan[0].rect, filename=picture, overlay=hiding == "covered")
        scan.save(tmp_path / "scan.pdf")

    assert list(library.named(tmp_path / "scan.pdf")) == [alice]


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

    assert (verdict.status, "more than 1 MB" in verdict.reason) == ("inconclusive", True)


def test_a_useless_archive_is_an_error_with_its_cause(issued, tmp_path):
    library, _, copy, *_ = issued
    whole = zipped(tmp_path / "whole.zip", {"a.pdf": copy}).read_bytes()
    (tmp_path / "cut.zip").write_bytes(whole[:200])
    (tmp_path / "spoilt.zip").write_bytes(whole[:200] + bytes(50) + whole[250:])
    zipped(tmp_path / "text.zip", {"a.txt": b"nothing"})

    for name, cause in {"cut": "damaged", "spoilt": "damaged", "text": "no PDF"}.items():
        verdict = library.trace(tmp_path / f"{name}.zip")
        assert (verdict.status, cause in verdict.reason) == ("error", True)
