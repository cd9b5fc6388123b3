"""An evidence archive convinces someone with no home, and cannot be turned against another copy."""

import hashlib
import io
import json
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import pikepdf
import pymupdf
import pytest

from sipmark.app.sealing import make_checkpoint
from sipmark.codec.frames import GapCode, LevelCode, tagged_frames
from sipmark.evidence.archive import InvalidEvidenceError
from sipmark.evidence.disclosure import DisclosedKey
from sipmark.evidence.seals import signer_of
from sipmark.evidence.verifying import verify
from sipmark.records import CopyRequest
from tests.support import collages, image_pages
from tests.support.batches import mark
from tests.support.commands import Sipmark
from tests.support.evidence import evidence_for
from tests.support.pdfs import prose_pdf


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """Anna's and Ben's second pages, found as screenshots, each with its archive."""
    folder = tmp_path_factory.mktemp("cases")
    with closing(Sipmark(folder, password="shop")) as command:
        system, book = command.system, prose_pdf(folder / "book.pdf", pages=3)
        made = SimpleNamespace(command=command, system=system, book=book)
        made.early = make_checkpoint(system.ledger, system.keyring)
        made.copies = mark(system, [book], folder / "out", CopyRequest("anna"), CopyRequest("ben"))
        made.kept = make_checkpoint(system.ledger, system.keyring)
        mark(system, [book], folder / "out", CopyRequest("carl"))
        made.key = system.keyring.get(made.copies[0]["key_id"])
        for copy in made.copies:
            with pymupdf.open(copy["output"]) as document:
                document[1].get_pixmap(dpi=110).save(shot := folder / "page.png")
            name = copy["recipient"]
            setattr(made, name, evidence_for(system, folder / f"{name}.zip", shot))
        yield made


def members(case):
    with ZipFile(case) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def member(case, ending):
    return next(data for name, data in members(case).items() if name.endswith(ending))


def rewritten(case, target, ending, content, key=None):
    """With one member replaced and the hashes recomputed; with a key, signed anew as well."""
    own = {name: content if name.endswith(ending) else data for name, data in members(case).items()}
    manifest = json.loads(own["manifest.json"])
    manifest["members"] = {n: hashlib.sha256(own[n]).hexdigest() for n in manifest["members"]}
    own["manifest.json"] = json.dumps(manifest).encode()
    if key:
        own["manifest.signature"] = signer_of(key).sign("evidence", own["manifest.json"]).hex()
    with ZipFile(target, "w") as archive:
        for name, data in own.items():
            archive.writestr(name, data)
    return target


def test_a_stranger_with_no_home_verifies_what_the_command_wrote(cases, sipmark, tmp_path):
    annas, case = cases.copies[0], tmp_path / "case.zip"
    (kept := tmp_path / "kept.txt").write_text(cases.command.run("checkpoint").stdout, "utf-16")
    cases.command.run("trace", annas["output"], "--evidence", case)

    [row] = sipmark.rows("verify", case, "--checkpoint", kept)

    assert [(m["number"], m["recipient"]) for m in row["matches"]] == [(annas["number"], "anna")]
    assert row["matches"][0]["false_match"] <= 1e-9
    assert member(case, "book.pdf") == Path(annas["output"]).read_bytes()
    assert not sipmark.home.exists()
    assert "not a whole evidence archive" in sipmark.run("verify", kept, code=1).stdout
    assert "exists" in cases.command.run("trace", case, "--evidence", kept, code=2).stderr


@pytest.mark.parametrize(
    ("ending", "cause"),
    [("page.png", "do not name"), ("record.json", "not as it was sealed"), ("marks.json", "marks")],
)
def test_a_member_swapped_for_anothers_fails_even_if_signed_anew(cases, tmp_path, ending, cause):
    swap = cases.anna, tmp_path / "swapped.zip", ending, member(cases.ben, ending)
    with pytest.raises(InvalidEvidenceError, match="since it was signed"):
        verify(rewritten(*swap))
    with pytest.raises(InvalidEvidenceError, match=cause):
        verify(rewritten(*swap, cases.key))


def test_the_key_holder_cannot_put_another_name_on_the_record(cases, tmp_path):
    renamed = member(cases.anna, "record.json").replace(b'"anna"', b'"carl"')
    with pytest.raises(InvalidEvidenceError, match="not as it was sealed"):
        verify(rewritten(cases.anna, tmp_path / "renamed.zip", "record.json", renamed, cases.key))


def test_only_a_checkpoint_that_has_the_record_passes(cases):
    [match] = verify(cases.anna, cases.kept).matches
    assert (match.recipient, match.checkpoint_at) == ("anna", cases.kept.made_at)
    with pytest.raises(InvalidEvidenceError, match="checkpoint"):
        verify(cases.anna, cases.early)


def test_it_discloses_no_key_no_other_copy_and_no_other_page(cases):
    annas, bens = (copy["number"] for copy in cases.copies)
    text = b"".join(data for name, data in members(cases.anna).items() if name.endswith("json"))
    derived = (cases.key.draw(purpose, 0, 32) for purpose in ("seal", "copies"))
    secrets = cases.key.secret, *derived, cases.key.seeds([bens])
    for hidden in (*(secret.hex() for secret in secrets), str(bens), '"ben"', "carl"):
        assert hidden.encode() not in text

    disclosed = DisclosedKey(json.loads(member(cases.anna, "marks.json"))["draws"])
    assert tagged_frames(disclosed, annas) == tagged_frames(cases.key, annas)
    assert tagged_frames(disclosed, bens) != tagged_frames(cases.key, bens)
    master = cases.copies[0]["master"]
    real, forged = (LevelCode(key, master, 900).levels(bens) for key in (cases.key, disclosed))
    assert (real == forged).mean() < 0.35
    with pymupdf.open(stream=io.BytesIO(member(cases.anna, "master.pdf"))) as pages:
        assert [bool(page.get_text()) for page in pages] == [False, True, False]


def named_in(case):
    """Writing it has verified it once. This gives what a stranger is told."""
    return {match.recipient: list(match.files) for match in verify(case).matches}


def issued(cases, master, recipient="dora"):
    (row,) = mark(cases.system, [master], master.parent / "out", CopyRequest(recipient))
    return row


@pytest.mark.parametrize("kind", ["scan", "comic"])
def test_a_page_image_that_was_taken_out(kind, cases, tmp_path):
    with pikepdf.new() as pdf:
        image_pages.add_image_page(pdf, collages.page_image(kind))
        pdf.save(master := tmp_path / "images.pdf")
    with pikepdf.open(issued(cases, master)["output"]) as copy:
        (own,) = copy.pages[0].get_images().values()
        pikepdf.PdfImage(own).as_pil_image().save(found := tmp_path / "1.png")

    case = evidence_for(cases.system, tmp_path / "case.zip", found)

    assert named_in(case) == {"dora": ["found/1/1.png"]}


@pytest.mark.parametrize("state", ["locked", "opened", "lost"])
def test_a_master_is_in_it_only_if_it_opens(state, cases, tmp_path):
    plain = prose_pdf(tmp_path / "plain.pdf", pages=1, seed=sum(state.encode()))
    copy = issued(cases, collages.locked(plain, tmp_path / "locked.pdf", "shop"))
    found = collages.unlocked(copy["output"], tmp_path / "found.pdf", "shop")
    if state == "lost":
        Path(cases.system.store.master(copy["master"])).unlink()
    passwords = () if state == "locked" else ("shop",)

    case = evidence_for(cases.system, tmp_path / "case.zip", found, passwords=passwords)

    assert list(named_in(case)) == ["dora"]
    assert any(name.endswith("master.pdf") for name in members(case)) == (state == "opened")


def test_an_archive_and_other_files_together_each_bear_their_own_names(cases, tmp_path):
    annas, bens = (copy["output"] for copy in cases.copies)
    with ZipFile(mixed := tmp_path / "mixed.zip", "w") as archive:
        archive.write(collages.joined(tmp_path / "a.pdf", (annas, 0)), "a.pdf")
        archive.write(collages.joined(tmp_path / "b.pdf", (bens, 1)), "b.pdf")
    unrelated = prose_pdf(tmp_path / "unrelated.pdf", pages=1, seed=9)
    page = collages.joined(tmp_path / "page.pdf", (annas, 2))

    case = evidence_for(cases.system, tmp_path / "case.zip", mixed, unrelated, page)

    assert named_in(case) == {
        "anna": ["found/1/mixed.zip", "found/3/page.pdf"],
        "ben": ["found/1/mixed.zip"],
    }
    assert b"carl" not in member(case, "report.html").split(b"base64,")[0]
    assert str(tmp_path).encode() not in member(case, "report.html")


def test_a_copy_of_the_first_release_discloses_no_other(sipmark, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "release/0.1.0", tmp_path, dirs_exist_ok=True)
    copies = json.loads((tmp_path / "copies.json").read_text())
    own, other = (copies[f"copies/reader-{name}/book.pdf"] for name in ("1", "spacing"))
    found = collages.snapshot(tmp_path / "copies/reader-1/book.pdf", 0, tmp_path / "page.png")

    case = evidence_for(sipmark.system, tmp_path / "case.zip", found)

    [match] = verify(case).matches
    assert (match.number, match.sealed_late) == (own["number"], True)
    disclosed = DisclosedKey(json.loads(member(case, "marks.json"))["draws"])
    key = sipmark.system.keyring.get(disclosed.id)
    real, forged = (GapCode(each, 500).marks(other["number"]) for each in (key, disclosed))
    assert (real != forged).mean() > 0.3
