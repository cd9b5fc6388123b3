"""An evidence archive convinces someone with no home, and cannot be turned against another copy."""

import hashlib
import io
import json
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import pikepdf
import pymupdf
import pytest

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sealing import make_checkpoint
from sipmark.codec.frames import GapCode, LevelCode, tagged_frames
from sipmark.evidence import remeasuring
from sipmark.evidence.archive import InvalidEvidenceError
from sipmark.evidence.checkpoints import as_text
from sipmark.evidence.disclosure import DisclosedKey
from sipmark.evidence.layouts import layout_digest, page_hashes
from sipmark.evidence.log import Says, Statement
from sipmark.evidence.master_pages import only_pages
from sipmark.evidence.seals import canonical, signer_of
from sipmark.evidence.verifying import verify
from sipmark.ledger import seals
from sipmark.records import CopyRequest
from sipmark.storage.keyring import Keyring
from sipmark.survey.layout import Layout
from sipmark.tracing.examining import Examiner
from sipmark.tracing.pages import pages_of
from sipmark.tracing.scoring import scores_of
from sipmark.tracing.unpacking import FoundFile
from sipmark_scheduler.operations.evidence import describe_keys, rotate_key, verify_case
from tests.support import collages, image_pages
from tests.support.batches import mark
from tests.support.commands import Sipmark
from tests.support.evidence import evidence_for
from tests.support.pdfs import prose_pdf

RELEASE = Path(__file__).parents[1] / "release/0.2.0"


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


def pages_with_text(pdf):
    with pymupdf.open(stream=io.BytesIO(pdf)) as pages:
        return [page.number for page in pages if page.get_text()]


def rewritten(case, target, changes, key=None, **claim):
    """With members replaced, by the ends of their names; with a key, signed anew as well."""
    own = members(case)
    for ending, content in changes.items():
        own[next((name for name in own if name.endswith(ending)), ending)] = content
    manifest = json.loads(own["manifest.json"])
    listed = (name for name in own if not name.startswith("manifest."))
    manifest["members"] = {name: hashlib.sha256(own[name]).hexdigest() for name in listed}
    manifest["matches"][0] |= claim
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
    beside = prose_pdf(tmp_path / "beside.pdf", pages=1, seed=9)
    cases.command.run("trace", annas["output"], beside, "--together", "--evidence", case)

    [row] = sipmark.rows("verify", case, "--checkpoint", kept)

    assert [(m["number"], m["recipient"]) for m in row["matches"]] == [(annas["number"], "anna")]
    assert row["matches"][0]["false_match"] <= 1e-9
    assert (row["signer"], row["signer_confirmed"]) == (describe_keys(cases.system)[0].signer, True)
    assert len(pages_with_text(member(case, "master.pdf"))) == 1
    said = sipmark.run("verify", case).stdout
    assert said.startswith("The signer is not confirmed")
    assert "Taken on trust" in said and "verified" not in said
    assert f"{annas['sha256']} carries copy {annas['number']}: found/1/book.pdf" in said
    assert "is not shown to carry any copy: found/2/beside.pdf" in said
    assert member(case, "book.pdf") == Path(annas["output"]).read_bytes()
    assert not sipmark.home.exists()
    assert "not a whole evidence archive" in sipmark.run("verify", kept, code=1).stdout
    assert "exists" in cases.command.run("trace", case, "--evidence", kept, code=2).stderr


@pytest.mark.parametrize(
    ("ending", "cause"),
    [("page.png", "do not name"), ("record.json", "not as it was sealed"), ("marks.json", "marks")],
)
def test_a_member_swapped_for_anothers_fails_even_if_signed_anew(cases, tmp_path, ending, cause):
    swap = cases.anna, tmp_path / "swapped.zip", {ending: member(cases.ben, ending)}
    with pytest.raises(InvalidEvidenceError, match="since it was signed"):
        verify(rewritten(*swap))
    with pytest.raises(InvalidEvidenceError, match=cause):
        verify(rewritten(*swap, cases.key))


def test_the_key_holder_cannot_put_another_name_on_the_record(cases, tmp_path):
    renamed = member(cases.anna, "record.json").replace(b'"anna"', b'"carl"')
    with pytest.raises(InvalidEvidenceError, match="not as it was sealed"):
        verify(rewritten(cases.anna, tmp_path / "renamed.zip", {"record.json": renamed}, cases.key))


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
    assert pages_with_text(member(cases.anna, "master.pdf")) == [1]
    layout = Layout.from_bytes(member(cases.anna, "layout.npz"))
    assert [any(layout.page(at).words.start.tobytes()) for at in range(3)] == [False, True, False]


def test_a_signer_or_a_master_that_does_not_fit_fails(cases, tmp_path):
    ours, others = signer_of(cases.key).public, as_text(bytes(range(32)))
    assert not verify(cases.anna).signer_confirmed
    sure = verify(cases.anna, cases.kept, signer=ours, masters=[cases.book])
    assert sure.signer_confirmed
    assert not any("checks it" in each for each in sure.on_trust)
    for signer, cause in ((others, "does not vouch"), ("", "not a signer")):
        assert cause in verify_case(cases.system.settings, cases.anna, None, signer).reason
    with pytest.raises(InvalidEvidenceError, match="not the master"):
        verify(cases.anna, masters=[Path(cases.copies[0]["output"])])


def shifted(case):
    layout = Layout.from_bytes(member(case, "layout.npz"))
    words = replace(layout.words, start=layout.words.start + 0.2 * (layout.words.start != 0))
    return {"layout.npz": replace(layout, words=words).to_bytes()}


def test_the_signer_cannot_shift_the_layout_or_drop_its_seal(cases, tmp_path):
    unsealed = json.loads(member(cases.anna, "record.json")) | {"layout": None}
    for changes in (shifted(cases.anna), {"record.json": json.dumps(unsealed).encode()}):
        with pytest.raises(InvalidEvidenceError, match=r"layout .* not as it was sealed"):
            verify(rewritten(cases.anna, tmp_path / "shifted.zip", changes, cases.key))


def test_a_shifted_layout_that_is_sealed_anew_stays_on_trust(cases, tmp_path):
    changes, sealed = shifted(cases.anna), cases.copies[0]
    layout = Layout.from_bytes(changes["layout.npz"])
    digest = layout_digest(sealed["master"], sealed["format_version"], layout)
    entry = Statement.signed(cases.key, Says.LAYOUT, digest, b"")
    record = json.loads(member(cases.anna, "record.json")) | {"page_hashes": page_hashes(layout)}
    record["layout"] |= {"record": entry.record.decode(), "signature": entry.signature.hex()}
    changes["record.json"] = canonical(record)
    case = rewritten(cases.anna, tmp_path / "shifted.zip", changes, cases.key)

    assert any("layout" in each for each in verify(case).on_trust)
    with pytest.raises(InvalidEvidenceError, match="has the layout"):
        verify(case, cases.kept)
    with pytest.raises(InvalidEvidenceError, match=r"layout .* is not that of"):
        verify(case, cases.kept, masters=[cases.book])


def released_case():
    """The archive that 0.2.0 made, its key and its masters."""
    case = RELEASE / "evidence.zip"
    sealed = json.loads(json.loads(member(case, "record.json"))["record"])
    masters = list(RELEASE.glob(f"home/store/masters/*/{sealed['master']}.pdf"))
    return case, Keyring(RELEASE / "home/keys").get(sealed["key"]), masters


def with_manifest(case, **fields):
    return {"manifest.json": canonical(json.loads(member(case, "manifest.json")) | fields)}


def test_only_an_old_archive_goes_without_the_charge_and_says_so(cases, tmp_path, monkeypatch):
    # As for a faint mark, which passes only if nothing is charged.
    monkeypatch.setattr(remeasuring, "page_choices", lambda *_: 1e305)
    case, key, masters = released_case()
    half = {"master_pages": [1], "found_pages": {"found/1/book.pdf": [1]}}
    old = rewritten(case, tmp_path / "old.zip", {}, key, **half)

    assert any("not chosen" in each for each in verify(old).on_trust)
    whole = verify(old, masters=masters)
    assert not any("not chosen" in each or "bound to" in each for each in whole.on_trust)
    later = rewritten(old, tmp_path / "later.zip", with_manifest(old, evidence=2), key)
    assert verify(later).matches[0].transferable  # only its tag is left
    as_if_old = with_manifest(cases.anna, evidence=1)
    with pytest.raises(InvalidEvidenceError, match="by chance"):
        verify(rewritten(cases.anna, tmp_path / "new.zip", as_if_old, cases.key))


def test_an_old_archive_may_name_copies_of_two_keys(sipmark, tmp_path):
    shutil.copytree(RELEASE / "home", sipmark.home)
    copies = json.loads((RELEASE / "copies.json").read_text())
    with sipmark.system.ledger.read() as db:
        sealed = {name: seals.of_copy(db, own["number"]).seal for name, own in copies.items()}
    by_key = {seal.says.key: name for name, seal in sealed.items() if name.endswith("/book.pdf")}
    both = collages.joined(tmp_path / "both.pdf", *((RELEASE / n, 0) for n in by_key.values()))
    case = evidence_for(sipmark.system, tmp_path / "case.zip", both)
    first = json.loads(member(case, "manifest.json"))["matches"][0]["number"]
    (key,) = (
        sipmark.system.keyring.get(s.says.key) for s in sealed.values() if s.says.number == first
    )

    shown = verify(
        rewritten(case, tmp_path / "old.zip", with_manifest(case, evidence=1, keys=[]), key)
    )

    assert [match.signer for match in shown.matches] == [shown.signer] * 2
    assert any("signer is also" in each for each in shown.on_trust)


def test_the_master_shows_a_shifted_layout_that_was_never_sealed(tmp_path):
    case, key, masters = released_case()
    assert verify(case, masters=masters).matches
    with pytest.raises(InvalidEvidenceError, match=r"layout .* is not that of"):
        verify(rewritten(case, tmp_path / "shifted.zip", shifted(case), key), masters=masters)


def test_the_signer_cannot_choose_pages_that_favour_an_innocent_copy(cases, tmp_path):
    # What a choice gains by chance grows with the count of pages, and not with their words.
    book = prose_pdf(tmp_path / "long.pdf", pages=240, seed=6, words=90)
    leaked, innocent = mark(cases.system, [book], tmp_path, CopyRequest("eve"), CopyRequest("ida"))
    case = evidence_for(
        cases.system,
        tmp_path / "ida.zip",
        collages.joined(tmp_path / "f.pdf", (innocent["output"], 0)),
    )
    catalogue = LedgerCatalogue(cases.system.ledger, cases.system.keyring, cases.system.store)
    copy = catalogue.copy(innocent["number"])
    with FoundFile(Path(leaked["output"]), ()) as found:
        pages = Examiner(catalogue, (), [copy.master]).read_live(list(pages_of(found)))
    (score,) = scores_of(copy, [each for page in pages for each in page.readings], catalogue)
    chosen = [score.trials.readings[at].found_page + 1 for at in score.scores[:-1].argsort()[-54:]]
    changes = {
        "f.pdf": Path(leaked["output"]).read_bytes(),
        "layout.npz": catalogue.layouts(copy.master)[copy.format].to_bytes(),
        "master.pdf": only_pages(book, {page - 1 for page in chosen}, ()),
    }
    claim = {"master_pages": chosen, "found_pages": {"found/1/f.pdf": chosen}}

    with pytest.raises(InvalidEvidenceError, match=r"54 of 240 pages .* by chance"):
        verify(rewritten(case, tmp_path / "chosen.zip", changes, cases.key, **claim))


def test_the_signer_cannot_pass_a_movable_mark_off_as_a_bound_one(cases, tmp_path):
    (copy,) = mark(cases.system, [cases.book], tmp_path, CopyRequest("gil", methods=("graph",)))
    case = evidence_for(cases.system, tmp_path / "case.zip", copy["output"])
    assert verify(case).matches[0].transferable
    unsaid = rewritten(case, tmp_path / "unsaid.zip", {}, cases.key, transferable=None)
    assert verify(unsaid).matches[0].transferable
    with pytest.raises(InvalidEvidenceError, match="could have been moved"):
        verify(rewritten(case, tmp_path / "bound.zip", {}, cases.key, transferable=False))


def test_a_stranger_cannot_add_a_genuine_record_to_their_archive(cases, sipmark, tmp_path):
    (theirs,) = mark(sipmark.system, [cases.book], tmp_path / "out", CopyRequest("anyone"))
    case = evidence_for(sipmark.system, tmp_path / "case.zip", theirs["output"])
    genuine = {n: data for n, data in members(cases.anna).items() if not n.startswith("manifest.")}
    manifest, added = (json.loads(member(each, "manifest.json")) for each in (case, cases.anna))
    manifest["matches"] += added["matches"]
    manifest["evidence"] = 1  # as of 0.2.0, whose keys did not vouch for each other
    changes = genuine | {"manifest.json": json.dumps(manifest).encode()}
    key = sipmark.system.keyring.get(theirs["key_id"])
    with pytest.raises(InvalidEvidenceError, match="not signed by whoever sealed"):
        verify(rewritten(case, tmp_path / "mixed.zip", changes, key))


@pytest.mark.parametrize(
    "field",
    [{"sealed_at": "2020, says the court"}, {"sealed_at": "2020-13-45T99:00:00Z"}, {"late": "no"}],
)
def test_a_records_fields_are_parsed_strictly(cases, tmp_path, field):
    stored = json.loads(member(cases.anna, "record.json"))
    record = canonical(json.loads(stored["record"]) | field)
    signature = signer_of(cases.key).sign("record", record).hex()
    changes = {
        "record.json": canonical(stored | {"record": record.decode(), "signature": signature})
    }
    with pytest.raises(InvalidEvidenceError, match=r"not valid|month"):
        verify(rewritten(cases.anna, tmp_path / "free.zip", changes, cases.key))


def test_a_rotated_key_is_vouched_for_by_the_one_before(sipmark, book, tmp_path):
    (old,) = mark(system := sipmark.system, [book], tmp_path / "out", CopyRequest("anna"))
    first = signer_of(system.keyring.get(old["key_id"])).public
    rotate_key(system, None), rotate_key(system, None)
    (new,) = mark(system, [book], tmp_path / "out", CopyRequest("ben"))
    both = collages.joined(tmp_path / "both.pdf", (old["output"], 0), (new["output"], 0))
    assert len(verify(evidence_for(system, tmp_path / "both.zip", both)).matches) == 2

    shown = verify(evidence_for(system, tmp_path / "new.zip", new["output"]), signer=first)
    assert shown.signer_confirmed
    assert shown.signer == describe_keys(system)[0].signer != as_text(first)


@pytest.mark.parametrize("damaged", [False, True])
def test_nothing_that_leads_to_other_pages_comes_with_a_page(tmp_path, damaged):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", pages=3)) as pdf:
        own, other = pdf.pages[1].obj, pdf.pages[2].obj
        box = {"BBox": [0, 0, 99, 99], "Subtype": pikepdf.Name.Form}
        hidden = pdf.make_stream(b"(secret) Tj", **box)
        shared = pdf.make_indirect(own.Resources)
        shared.XObject = {"/Unused": hidden, "/A b": pdf.make_stream(b"/Inner Do", **box)}
        shared.XObject.Inner = pdf.make_stream(b"0 0 9 9 re f", Resources=shared, **box)
        shared.Pattern, other.Resources = {"/Unused": hidden}, shared
        other.Contents = pdf.make_stream(b"(secret) Tj")
        own.Contents = [own.Contents, pdf.make_stream(b" /A#20b Do")]
        own.B = [pikepdf.Dictionary(P=own, N=pikepdf.Dictionary(P=other))]
        look = {"/N": pdf.make_stream(b"20 20 9 9 re f", **box), "/R": hidden}
        note = {"/Subtype": pikepdf.Name.Stamp, "/Rect": [0, 0, 99, 99], "/AP": look}
        unseen = note | {"/F": 2, "/AP": {"/N": hidden}}
        own.Annots = [note | {"/Dest": [other], "/Contents": "secret"}, unseen]
        pdf.save(master := tmp_path / "master.pdf")
    if damaged:
        master.write_bytes(master.read_bytes().replace(b"startxref\n", b"startxref\n1"))

    kept = only_pages(master, [1], ())

    with pikepdf.open(io.BytesIO(kept)) as pdf:
        streams = [each.read_bytes() for each in pdf.objects if isinstance(each, pikepdf.Stream)]
    assert b"secret" not in b"".join([kept, *streams])
    assert pages_with_text(kept) == [1]
    with pymupdf.open(master) as whole, pymupdf.open(stream=kept) as part:
        assert part[1].get_pixmap().digest == whole[1].get_pixmap().digest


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
