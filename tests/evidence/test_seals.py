"""Whoever can write to the ledger, but has no key, cannot make a leak name someone else."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from zipfile import ZipFile

import pytest
import sqlalchemy as sa

from sipmark.app import sealing
from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.app.traces import extract
from sipmark.codec.key import Key
from sipmark.errors import RefusedError
from sipmark.evidence.checkpoints import Checkpoint
from sipmark.evidence.seals import Seal
from sipmark.evidence.verifying import verify
from sipmark.ledger import audits, cases, schema, seals
from sipmark.records import CopyRequest
from sipmark.storage.keyring import Keyring
from sipmark_scheduler.operations import audit_reports, forget
from sipmark_scheduler.operations.audits import start_audit
from sipmark_scheduler.operations.backup import back_up
from sipmark_scheduler.operations.evidence import describe_keys, give_up_key, rotate_key, spare_key
from sipmark_scheduler.service.doctor import sealed_records
from tests.support.batches import audit, mark, order, work
from tests.support.collages import passage, pasted
from tests.support.doctor import faults
from tests.support.evidence import evidence_for
from tests.support.pdfs import prose_pdf

ANNAS = "(SELECT id FROM copies WHERE recipient = 'anna')"
BENS = "(SELECT id FROM copies WHERE recipient = 'ben')"
ALTERATIONS = {
    "recipient": ["UPDATE copies SET recipient = 'carl' WHERE recipient = 'anna'"],
    "no recipient": ["UPDATE copies SET recipient = NULL WHERE recipient = 'anna'"],
    "identifier": ["UPDATE copies SET identifier = 'order-2' WHERE recipient = 'anna'"],
    "no seal": [f"DELETE FROM seals WHERE copy_id = {ANNAS}"],
    "no salt": [
        f"UPDATE seals SET salt = NULL WHERE copy_id = {ANNAS}",
        "UPDATE copies SET recipient = 'carl' WHERE recipient = 'anna'",
    ],
    "blanked as if forgotten": [
        f"UPDATE seals SET salt = NULL WHERE copy_id = {ANNAS}",
        "UPDATE copies SET recipient = NULL WHERE recipient = 'anna'",
    ],
    "another's seal": [
        f"INSERT INTO seals (copy_id, record, signature, salt) SELECT {ANNAS}, record, signature,"
        f" salt FROM seals WHERE copy_id = {BENS}",
        "UPDATE copies SET recipient = 'ben', identifier = NULL WHERE recipient = 'anna'",
    ],
    "asks to be sealed again": [
        f"DELETE FROM seals WHERE copy_id = {ANNAS}",
        "UPDATE copies SET recipient = 'carl' WHERE recipient = 'anna'",
        "UPDATE keys SET sealed = NULL",
    ],
}


def issue(system, tmp_path, *names):
    book = tmp_path / "book.pdf"
    requests = [CopyRequest(name) for name in names]
    return mark(system, [book if book.exists() else prose_pdf(book)], tmp_path / "out", *requests)


def alter(system, *statements):
    with system.ledger.write() as db:
        for statement in statements:
            db.execute(sa.text(statement))


def trace(system, copy):
    return extract(LedgerCatalogue(system.ledger, system.keyring, system.store), [copy["output"]])


def named(system, copy):
    return [match.recipient for match in trace(system, copy).matches]


def altered(system):
    return [finding["number"] for finding in audit(system) if finding["status"] == "altered"]


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_an_altered_record_names_nobody_and_is_a_finding(system, tmp_path, alteration):
    annas, bens = issue(system, tmp_path, "anna", "ben")
    assert sealed_records(system).status == "ok"

    alter(system, *ALTERATIONS[alteration])
    System.open(system.settings).ledger.close()

    assert (trace(system, annas).status, named(system, annas)) == ("inconclusive", [])
    assert named(system, bens) == ["ben"]
    assert altered(system) == [annas["number"]]
    assert sealed_records(system).status == "failed"


def test_a_record_whose_file_is_not_audited_is_checked_too(system, tmp_path):
    (annas,) = issue(system, tmp_path, "anna")
    alter(system, "UPDATE copies SET recipient = 'carl', output = NULL")
    assert altered(system) == [annas["number"]]


def test_ordering_again_seals_an_added_identifier_but_no_alteration(system, tmp_path):
    ordered(system, tmp_path, "anna", "ben")
    alter(system, f"DELETE FROM seals WHERE copy_id = {BENS}", "UPDATE jobs SET status = 'refused'")
    again = [CopyRequest(name, identifier=f"order-{name}") for name in ("anna", "ben")]
    annas, bens = mark(system, [tmp_path / "book.pdf"], tmp_path / "out", *again)

    assert [match.identifier for match in trace(system, annas).matches] == ["order-anna"]
    assert named(system, bens) == []


def test_a_forgotten_recipient_leaves_a_sound_record_and_no_salt(system, tmp_path):
    annas, _ = issue(system, tmp_path, "anna", "ben")
    forget.erase_copies(system, forget.find_person(system, "anna"))

    assert named(system, annas) == [None]
    assert altered(system) == []
    assert sealed_records(system).status == "ok"
    with system.ledger.read() as db:
        assert seals.of_copy(db, annas["number"]).seal.salt is None


def test_records_from_before_seals_are_sealed_once_and_marked_as_late(system, tmp_path):
    (annas,) = issue(system, tmp_path, "anna")
    schema.migrate(system.ledger, "0003")
    sealing.hand_back(system.ledger, system.keyring, "0003")
    System.open(system.settings).ledger.close()
    (bens,) = issue(system, tmp_path, "ben")

    with system.ledger.read() as db:
        late = [seals.of_copy(db, copy["number"]).seal.says.late for copy in (annas, bens)]
    assert late == [True, False]
    assert named(system, annas) == ["anna"]


def test_each_audit_carries_a_checkpoint_that_shows_a_rewritten_log(system, tmp_path):
    issue(system, tmp_path, "anna")
    rotate_key(system, None)
    issue(system, tmp_path, "ben")
    audit(system)
    audit_reports.conclude_ended(system)
    with system.ledger.read() as db:
        (summary,) = audits.recent(db, 1)
    checkpoint = Checkpoint.find_in(audit_reports.html(system, summary.id))
    # Two records, their layout, and each key on the other.
    assert (str(checkpoint), checkpoint.records) == (summary.checkpoint, 5)
    assert checkpoint.is_genuine

    issue(system, tmp_path, "carl")
    assert not sealing.check_log(system.ledger, system.keyring).fault
    # Someone who holds the key rewrites a record, and signs it.
    alter(system, *ALTERATIONS["asks to be sealed again"])
    sealing.seal_old_records(system.ledger, system.keyring)
    assert not checkpoint.begins(sealing.record_tree(system.ledger))
    assert sealed_records(system, checkpoint).status == "failed"


def test_an_earlier_audits_leak_names_nobody_once_its_record_is_altered(system, tmp_path):
    (annas,) = issue(system, tmp_path, "anna")
    (found := tmp_path / "found").mkdir()
    with ZipFile(found / "leak.cbz", "w") as archive:
        archive.write(annas["output"], "book.pdf")
    batch = start_audit(system, found=[str(found)])
    work(system)
    audit_reports.conclude_ended(system)

    def recipients():
        with system.ledger.read() as db:
            (finding,) = audits.findings(db, system.keyring, batch)
            leaked = cases.leaks_of_copy(db, system.keyring, annas["number"], 5)
        return [copy.recipient for copy in (*finding.carries, *leaked)]

    assert recipients() == ["anna", "anna"]
    alter(system, *ALTERATIONS["recipient"])
    assert recipients() == [None, None]


def test_an_inherited_mark_cannot_be_cleared_in_the_ledger(system, tmp_path):
    (annas,) = issue(system, tmp_path, "anna")
    other = prose_pdf(tmp_path / "other.pdf", pages=1, seed=4)
    lines, place = (60, 190, 540, 280), (60, 500, 540, 590)
    quoted = passage(annas["output"], 1, lines, tmp_path / "quoted.pdf")
    review = pasted(other, 0, place, quoted, lines, tmp_path / "review.pdf")
    assert mark(system, [review], tmp_path / "out")[0]["status"] == "marked"

    for _ in range(2):
        assert [lead.number for lead in trace(system, {"output": str(quoted)}).leads] == [
            annas["number"]
        ]
        alter(system, "UPDATE inherited_scores SET score = 0")


def ordered(system, tmp_path, *names):
    """Sealed, though no worker has made them."""
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    order(system, [book], tmp_path / "out", *map(CopyRequest, names))


def checkpoint_of(system):
    return sealing.make_checkpoint(system.ledger, system.keyring)


def deletion(name):
    own = f"(SELECT id FROM copies WHERE recipient = '{name}')"
    return [
        f"DELETE FROM seals WHERE copy_id = {own}",
        f"DELETE FROM jobs WHERE copy_id = {own}",
        f"DELETE FROM copies WHERE recipient = '{name}'",
    ]


DELETIONS = {  # with whether a checkpoint was made before
    "the first": (deletion("anna"), False),
    "the newest, but not its seal": (deletion("ben")[1:], False),
    "the newest, and the checkpoints": ([*deletion("ben"), "DELETE FROM checkpoints"], True),
}


@pytest.mark.parametrize("which", DELETIONS)
def test_a_deleted_record_is_a_lasting_finding(system, tmp_path, which):
    statements, after_checkpoint = DELETIONS[which]
    ordered(system, tmp_path, "anna", "ben")
    if after_checkpoint:
        checkpoint_of(system)
    alter(system, *statements)
    ordered(system, tmp_path, "carl", "dora")

    assert sealed_records(system).status == "failed"
    with pytest.raises(RefusedError, match="No checkpoint was signed"):
        checkpoint_of(system)
    batch = start_audit(system)
    work(system, batch)
    audit_reports.conclude_ended(system)
    with system.ledger.read() as db:
        summary = audits.summary(db, batch)
    assert (summary.checkpoint, summary.log_is_broken) == (None, True)

    assert sealing.accept_faults(system.ledger, system.keyring)
    assert sealed_records(system, checkpoint_of(system)).status == "warning"
    alter(system, *deletion("carl"))
    assert sealed_records(system).status == "failed"


def test_a_kept_checkpoint_shows_a_log_that_was_cut_short(sipmark, tmp_path):
    ordered(system := sipmark.system, tmp_path, "anna", "ben")
    (kept := tmp_path / "kept.txt").write_text(str(checkpoint := checkpoint_of(system)))
    assert "extends" in sealed_records(system, checkpoint).detail
    alter(system, *DELETIONS["the newest, and the checkpoints"][0])
    system.keyring.log_note(system.ledger.name).unlink()  # as in another home

    assert sealed_records(system).status == "ok"
    rows = sipmark.rows("doctor", "--role", "worker", "--checkpoint", kept, code=3)
    assert [row["check"] for row in rows if row["status"] == "failed"] == ["seals"]


@pytest.mark.parametrize("signer", ["their own", "ours, falsely", "ours, replayed"])
def test_no_checkpoint_is_signed_over_a_planted_record(system, tmp_path, signer):
    ordered(system, tmp_path, "anna", "ben")
    checkpoint_of(system)
    first, newest = seals.LogReader(system.ledger)
    with system.ledger.read() as db:
        issue, _ = seals.of_copy(db, json.loads(first.record)["number"])
    seal = Seal.make(Key.generate(), issue, newest.record)
    record, signature = seal.record, seal.signature
    if signer == "ours, falsely":
        record = record.replace(
            seal.says.signer.encode(), json.loads(first.record)["signer"].encode()
        )
    elif signer == "ours, replayed":
        _, record, signature = first
    with system.ledger.write() as db:
        planting = "INSERT INTO seals (copy_id, record, signature) VALUES (99, :record, :signature)"
        db.execute(sa.text(planting), {"record": record, "signature": signature})

    with pytest.raises(RefusedError, match="No checkpoint was signed"):
        checkpoint_of(system)
    assert sealed_records(system).status == "failed"
    if signer != "ours, replayed":
        with pytest.raises(RefusedError, match="not signed by any of your keys"):
            sealing.accept_faults(system.ledger, system.keyring)


def test_a_new_keys_record_is_never_sealed_late_unasked(system, tmp_path):
    new = rotate_key(system, None)
    (annas,) = issue(system, tmp_path, "anna")
    alter(system, *ALTERATIONS["asks to be sealed again"])
    # As in a home that was only given the key files.
    for note in (
        system.keyring.log_note(system.ledger.name),
        *system.keyring.folder.glob("*.sealed"),
    ):
        note.unlink()
    System.open(system.settings).ledger.close()

    assert annas["key_id"] == new
    assert [lead.number for lead in trace(system, annas).leads] == [annas["number"]]
    assert sealing.seal_old_records(system.ledger, system.keyring) == 1


def test_forgetting_makes_no_altered_record_sound(system, tmp_path):
    ordered(system, tmp_path, "anna", "ben")
    alter(system, "UPDATE copies SET recipient = 'anna'")
    forget.erase_copies(system, forget.find_person(system, "anna"))
    assert len(seals.recent_faults(system.ledger, system.keyring, 10)) == 1


def test_a_refused_order_may_get_another_number_with_no_finding(system, tmp_path):
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    for name, number in (("anna", 5), ("anna", 6), ("ben", 6), ("anna", 7)):
        order(system, [book], tmp_path / "out", CopyRequest(name, number=number))
        alter(system, "UPDATE jobs SET status = 'refused'")
        assert sealed_records(system).status == "ok"
    assert [number for number, _ in seals.every_number(system.ledger)] == [6, 7]


@pytest.mark.parametrize("later", ["anna", "ben"])
def test_an_order_that_was_replaced_cannot_be_brought_back(system, tmp_path, later):
    book = prose_pdf(tmp_path / "book.pdf", pages=1)
    order(system, [book], tmp_path / "out", CopyRequest("anna", number=5))
    alter(system, "UPDATE jobs SET status = 'refused'")
    order(system, [book], tmp_path / "out", CopyRequest(later, number=5, identifier="2"))
    assert sealed_records(system).status == "ok"

    alter(
        system,
        "UPDATE seals SET copy_id = (SELECT id FROM copies WHERE number = 5)",
        "UPDATE seals SET copy_id = 99 WHERE id = (SELECT max(id) FROM seals)",
        "UPDATE copies SET recipient = 'anna', identifier = NULL WHERE number = 5",
    )

    assert seals.recent_faults(system.ledger, system.keyring, 10) == [5]
    assert "lost its latest seal" in sealing.check_log(system.ledger, system.keyring).fault


def test_a_copy_of_0_2_0_cannot_be_deleted_as_if_it_were_replaced(sipmark):
    shutil.copytree(Path(__file__).parents[1] / "release/0.2.0/home", sipmark.home)
    own = "(SELECT min(id) FROM copies WHERE recipient = 'reader-1')"
    alter(
        sipmark.system,
        f"UPDATE seals SET copy_id = (SELECT max(id) FROM copies) WHERE copy_id = {own}",
        f"UPDATE copies SET number = NULL WHERE id = {own}",
    )
    assert "other copies" in sealed_records(sipmark.system).detail


def test_giving_up_a_planted_key_does_not_hide_its_records(system, tmp_path):
    ordered(system, tmp_path, "anna")
    theirs = Keyring(tmp_path / "keys")
    key = theirs.create()
    alter(
        system,
        "INSERT INTO keys (id, created_at, retired_at, sealed)"
        f" SELECT '{key.id}', created_at, created_at, sealed FROM keys",
        f"UPDATE copies SET recipient = 'carl', key_id = '{key.id}'",
    )
    with system.ledger.write(alone="orders") as db:
        seals.add(db, theirs, list(db.scalars(sa.text("SELECT id FROM copies"))))

    give_up_key(system, key.id)

    assert "never vouched for" in sealed_records(system).detail


def test_an_accepted_gap_cannot_be_widened(system, tmp_path):
    ordered(system, tmp_path, "anna", "ben", "carl")
    alter(system, *deletion("ben"))
    sealing.accept_faults(system.ledger, system.keyring)
    alter(system, *deletion("anna"))
    assert sealed_records(system).status == "failed"


def test_a_ledger_of_0_2_0_with_two_keys_and_a_forgotten_person_has_no_finding(sipmark):
    shutil.copytree(Path(__file__).parents[1] / "release/0.2.0/home", sipmark.home)
    kept = Checkpoint.find_in(
        (Path(__file__).parents[1] / "release/0.2.0/checkpoint.txt").read_text()
    )

    def blank(name):  # which is all that its `forget` left
        with closing(sqlite3.connect(sipmark.home / "ledger.sqlite3")) as db, db:
            own = "SELECT id FROM copies WHERE recipient = ?"
            db.execute(f"UPDATE seals SET salt = NULL WHERE copy_id IN ({own})", [name])
            db.execute("UPDATE copies SET recipient = NULL WHERE recipient = ?", [name])

    blank("reader-1")
    assert (
        sealed_records(System.open(Settings.load(home=sipmark.home), with_key=False), kept).status
        == "ok"
    )
    system = sipmark.system
    assert sealed_records(system, kept).status == "ok"
    assert checkpoint_of(system).records > kept.records
    blank("reader-grid")
    system.keyring.log_note(system.ledger.name).unlink()
    System.open(system.settings).ledger.close()
    assert "altered or have no seal: 1," in sealed_records(system).detail


@pytest.mark.parametrize("lost", ["the only key", "a retired key"])
def test_work_goes_on_without_a_lost_key(sipmark, tmp_path, lost):
    (annas,) = issue(system := sipmark.system, tmp_path, "anna")
    kept = checkpoint_of(system)
    if lost == "a retired key":
        rotate_key(system, None)
    system.keyring.path(annas["key_id"]).unlink()
    system = System.at(system.settings)
    assert faults(sipmark, "worker")["key"] == "failed"
    assert spare_key(system) in system.keyring.ids()

    current = give_up_key(system, annas["key_id"])

    (bens,) = issue(system, tmp_path, "ben")
    assert (bens["status"], bens["key_id"]) == ("marked", current)
    assert {finding["status"] for finding in audit(system)} == {"intact"}
    assert (faults(sipmark, "worker"), sealed_records(system, kept).status) == ({}, "ok")
    (match,) = verify(evidence_for(system, tmp_path / "case.zip", bens["output"])).matches
    assert match.recipient == "ben"
    with system.ledger.read() as db:
        is_vouched = annas["key_id"] in seals.vouched_signers(db, system.keyring)
    assert is_vouched == (lost == "a retired key")  # else the key may have been planted
    assert all(key.signer for key in describe_keys(system))
    assert back_up(system, str(tmp_path / "backup.zip")).contents.copies == 2
    system.ledger.close()
