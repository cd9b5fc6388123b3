"""Keeping the log of seals: taking over an earlier release's, checking it, and checkpoints."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations

from sipmark.codec.key import Key
from sipmark.errors import RefusedError, UnavailableError, UsageError
from sipmark.evidence.checkpoints import Checkpoint, MerkleTree
from sipmark.evidence.log import LogCheck, Says, key_subject, owners_digest
from sipmark.evidence.seals import signer_of
from sipmark.ledger import keys, omissions, schema, seals
from sipmark.ledger.database import Connection, Ledger
from sipmark.storage import disk
from sipmark.storage.keyring import Keyring

log = logging.getLogger(__name__)

_FIRST_WITH_SEALS = "0007"  # a revision
_FIND_OUT = "Find out who changed the ledger, and restore it from a backup."


@dataclass(frozen=True)
class LogReport:
    """Each fault is a sentence."""

    tree: MerkleTree
    planted: tuple[str, ...]  # entries that are not ours
    broken: tuple[str, ...]  # what is missing or out of place
    accepted: tuple[str, ...]  # likewise, but a user has chosen to go on

    @property
    def fault(self) -> str | None:
        """All that stands in the way of a checkpoint, in short."""
        faults = self.planted + self.broken
        more = f" More faults: {len(faults) - 1:,}." if faults[1:] else ""
        return f"The log of seals is broken. {faults[0]}{more}" if faults else None

    @property
    def remedy(self) -> str:
        if self.planted:
            return f"{_FIND_OUT} If a key's file is missing, restore it or see `sipmark key lost`."
        return f"{_FIND_OUT} If that cannot be done, `sipmark checkpoint --accept` goes on."


def take_over(ledger: Ledger, keyring: Keyring) -> None:
    """Sign what an earlier release left unsigned. Each home does it once for a ledger."""
    if (note := keyring.log_note(ledger.name)).exists():
        return
    with ledger.read() as db:
        has_no_seals, is_unchained = seals.predates_seals(db, keyring), seals.predates_chain(db)
    if has_no_seals or is_unchained:
        omissions.seal_released(ledger, keyring)
    if has_no_seals:
        _seal_late(ledger, keyring)
    if has_no_seals or is_unchained:
        with ledger.write(alone="orders") as db:
            if seals.predates_chain(db) and (key := seals.signing_key(db, keyring)):
                seals.state(db, key, Says.UPGRADED, [owners_digest(seals.unchained_owners(db))])
                seals.state_forgotten(db, keyring, key)
            vouch_for_keys(db, keyring)
    for key_id in keyring.ids():
        note_as_sealed(keyring, key_id)
    with suppress(OSError):
        note.touch()


def hand_back(ledger: Ledger, keyring: Keyring, revision: str) -> None:
    """After a downgrade to this revision, so that the next upgrade takes the ledger over again."""
    disk.discard(keyring.log_note(ledger.name))
    if schema.is_earlier(revision, _FIRST_WITH_SEALS):
        keyring.discard_sealed_notes()


def note_as_sealed(keyring: Keyring, key_id: str) -> None:
    with suppress(OSError):  # the keys may be mounted read-only
        keyring.sealed_note(key_id).touch(0o600)


def seal_old_records(ledger: Ledger, keyring: Keyring) -> int:
    """On request, trust every record that has no seal or is blank. Gives how many there were."""
    omissions.seal_released(ledger, keyring)
    count = _seal_late(ledger, keyring)
    with ledger.write(alone="orders") as db:
        vouch_for_keys(db, keyring)
        return count + seals.state_forgotten(db, keyring, _current_key(db, keyring))


def _seal_late(ledger: Ledger, keyring: Keyring) -> int:
    count = sum(seals.seal_late(ledger, keyring, key.id) for key in keyring.readable())
    if count:
        log.info("Existing records sealed", extra={"records": count})
    return count


def vouch_for_keys(db: Connection, keyring: Keyring) -> None:
    """Let each of the ledger's keys in this home and the current one vouch for each other.

    So whoever trusts one signer can trust the rest. It needs `alone="orders"`.
    """
    current, used = keys.current(db), keys.all_ids(db)
    stated = {(said.signer, said.subject) for said, _ in seals.statements(db, Says.KEY)}
    for key, other in permutations([key for key in keyring.readable() if key.id in used], 2):
        subject = key_subject(other.id, signer_of(other).public.hex())
        is_new = (signer_of(key).public.hex(), subject) not in stated
        if is_new and current in (key.id, other.id):
            seals.state(db, key, Says.KEY, [subject])


def seal_layout(ledger: Ledger, keyring: Keyring, digest: str) -> None:
    """Unless it is sealed already. It must be, before a copy is marked by it."""
    with ledger.write(alone="orders") as db:
        key = seals.signing_key(db, keyring) or _current_key(db, keyring)
        if not seals.sealed_layouts(db, signer_of(key).public.hex(), digest):
            seals.state(db, key, Says.LAYOUT, [digest])


def record_tree(ledger: Ledger) -> MerkleTree:
    return MerkleTree(entry.record for entry in seals.LogReader(ledger))


def check_log(ledger: Ledger, keyring: Keyring) -> LogReport:
    """Check every entry, and that the log still begins as it did at each checkpoint."""
    noted = ""
    with suppress(FileNotFoundError):
        noted = keyring.log_note(ledger.name).read_text(errors="replace")
    with ledger.read() as db:
        written = [*seals.checkpoints(db).values(), *filter(None, [noted])]
        signers = set(seals.signers(db, keyring).values())
        vouched = set(seals.vouched_signers(db, keyring).values())
    found = dict.fromkeys(map(Checkpoint.find_in, written))
    ours = [each for each in found if each and each.signer.hex() in signers and each.is_genuine]
    latest = max(ours, key=lambda each: each.records, default=None)
    check = _read_log(ledger, LogCheck(signers, vouched, latest.records if latest else 0))
    if latest and not latest.begins(check.tree):
        check = _read_log(ledger, LogCheck(signers, vouched, 0))
    broken = [*check.broken, *_departures(ours, check.tree)]
    if len(ours) < len(found):
        broken.append(f"Checkpoints in the ledger that are not yours: {len(found) - len(ours):,}.")
    return LogReport(
        check.tree,
        tuple(check.planted),
        tuple(fault for fault in broken if fault not in check.accepted),
        tuple(sorted(check.accepted)),
    )


def _read_log(ledger: Ledger, check: LogCheck) -> LogCheck:
    entries = seals.LogReader(ledger)
    check.read(entries)
    if missing := list(check.missing(seals.every_number(ledger))):
        # An order may have given a copy another number meanwhile.
        check.read(entries)
        check.broken += sorted({*missing} & {*check.missing(seals.every_number(ledger))})
    return check


def _departures(checkpoints: Iterable[Checkpoint], tree: MerkleTree) -> list[str]:
    """A checkpoint is named by its root, as this home's may be a later one of the same entries."""
    roots = {each.root: each.records for each in checkpoints if not each.begins(tree)}
    return [
        f"Its first {records:,} entries are no longer those of the checkpoint {root.hex()[:12]}."
        for root, records in roots.items()
    ]


def make_checkpoint(ledger: Ledger, keyring: Keyring) -> Checkpoint:
    """Raises RefusedError unless the log is all ours, and extends every checkpoint before."""
    with ledger.read() as db:
        key = _current_key(db, keyring)
    take_over(ledger, keyring)
    report = check_log(ledger, keyring)
    if report.fault:
        raise RefusedError(f"No checkpoint was signed. {report.fault}", report.remedy)
    checkpoint = Checkpoint.make(key, report.tree)
    with ledger.write(alone="checkpoints") as db:
        seals.add_checkpoint(db, checkpoint.records, str(checkpoint))
    try:
        disk.write(note := keyring.log_note(ledger.name), f"{checkpoint}\n".encode())
    except OSError as error:
        cause = f"Cannot write {note}: {error.strerror}"
        raise UnavailableError(cause, "Check its permissions and the free space.") from error
    return checkpoint


def accept_faults(ledger: Ledger, keyring: Keyring) -> tuple[str, ...]:
    """Write what is broken into the log, for good, so that checkpoints can go on. Gives it."""
    report = check_log(ledger, keyring)
    if report.planted:
        cause = f"Only what is missing can be accepted. {report.planted[0]}"
        raise RefusedError(cause, report.remedy)
    with ledger.write(alone="orders") as db:
        seals.state(db, _current_key(db, keyring), Says.ACCEPTED, report.broken)
    return report.broken


def _current_key(db: Connection, keyring: Keyring) -> Key:
    if (key_id := keys.current(db)) is None:
        raise UsageError("The ledger has no key yet", "Mark a file first.")
    return keyring.get(key_id)
