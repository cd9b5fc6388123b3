"""Sealing the records of a ledger from before seals, and making checkpoints."""

import logging
from contextlib import suppress

from sipmark.errors import UsageError
from sipmark.evidence.checkpoints import Checkpoint, MerkleTree
from sipmark.ledger import keys, seals
from sipmark.ledger.database import Ledger
from sipmark.storage.keyring import Keyring

log = logging.getLogger(__name__)


def seal_old_records(ledger: Ledger, keyring: Keyring, *, again: bool = False) -> int:
    """Seal what an earlier release issued, once. Gives how many records that was.

    A note beside each key says that it was done. It is kept out of the ledger, or whoever can
    write there could remove the seals and have an altered record sealed anew.
    """
    with ledger.read() as db:
        waiting = seals.keys_from_before_seals(db)
    count = 0
    for key_id, unsealed in waiting.items():
        note = keyring.sealed_note(key_id)
        if again or (unsealed and not note.exists()):
            count += seals.seal_late(ledger, keyring, key_id)
        with suppress(OSError):  # the keys may be mounted read-only
            if not note.exists():
                note.touch(0o600)
    if count:
        log.info("Existing records sealed", extra={"records": count})
    return count


def record_tree(ledger: Ledger) -> MerkleTree:
    return MerkleTree(seals.every_record(ledger))


def make_checkpoint(ledger: Ledger, keyring: Keyring, tree: MerkleTree | None = None) -> Checkpoint:
    with ledger.read() as db:
        if (key_id := keys.current(db)) is None:
            raise UsageError("The ledger has no key yet", "Mark a file first.")
    checkpoint = Checkpoint.make(keyring.get(key_id), tree or record_tree(ledger))
    with ledger.write(alone="checkpoints") as db:
        seals.add_checkpoint(db, checkpoint.records, str(checkpoint))
    return checkpoint


def log_is_unbroken(ledger: Ledger) -> bool:
    """Whether the sealed records are still those of the latest checkpoint."""
    with ledger.read() as db:
        written = list(seals.checkpoints(db).values())
    if not written:
        return True
    latest = Checkpoint.find_in(written[-1])
    return latest is not None and latest.is_genuine and latest.begins(record_tree(ledger))
