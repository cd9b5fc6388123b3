"""Whoever can write to the ledger, but has no key, cannot make a leak name someone else."""

from zipfile import ZipFile

import pytest
import sqlalchemy as sa

from sipmark.app import sealing
from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.system import System
from sipmark.app.traces import extract
from sipmark.evidence.checkpoints import Checkpoint
from sipmark.ledger import audits, cases, schema, seals
from sipmark.records import CopyRequest
from sipmark_scheduler.operations import audit_reports, forget
from sipmark_scheduler.operations.audits import start_audit
from sipmark_scheduler.operations.evidence import rotate_key
from sipmark_scheduler.service.doctor import sealed_records
from tests.support.batches import audit, mark, work
from tests.support.collages import passage, pasted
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
    annas, bens = issue(system, tmp_path, "anna", "ben")
    alter(system, f"DELETE FROM seals WHERE copy_id = {BENS}")
    again = [CopyRequest(name, identifier=f"order-{name}") for name in ("anna", "ben")]
    mark(system, [tmp_path / "book.pdf"], tmp_path / "out", *again)

    assert [match.identifier for match in trace(system, annas).matches] == ["order-anna"]
    assert named(system, bens) == []


def test_a_forgotten_recipient_leaves_a_sound_record_and_no_salt(system, tmp_path):
    annas, _ = issue(system, tmp_path, "anna", "ben")
    forget.erase_copies(system, forget.find_person(system, "anna"))

    assert named(system, annas) == [None]
    assert altered(system) == []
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


def test_a_deleted_record_is_noticed(system, tmp_path):
    issue(system, tmp_path, "anna")
    alter(system, "DELETE FROM jobs", "DELETE FROM copies")
    assert "missing" in sealed_records(system).detail
