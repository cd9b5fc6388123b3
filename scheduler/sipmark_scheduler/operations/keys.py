"""Listing the marking keys, changing to a new one, and signing with them."""

from collections.abc import Iterator

from sipmark.errors import UsageError
from sipmark.evidence.checkpoints import as_text
from sipmark.installation.sealing import make_checkpoint
from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger.provenance import keys


def describe_keys(system: System) -> Iterator[Json]:
    """Those in the ledger, newest first, and then the spare ones in this home."""
    with system.ledger.read() as db:
        records, copies = keys.records(db), keys.copy_counts(db)
    here = system.keyring.ids()
    for key_id in dict.fromkeys([*records, *here]):
        record = records.get(key_id)
        since = record and (record.retired_at or record.created_at).isoformat(timespec="seconds")
        yield {
            "key": key_id,
            "use": "spare" if record is None else "retired" if record.retired_at else "current",
            "since": since,
            "copies": copies.get(key_id, 0),
            "file": str(system.keyring.path(key_id)) if key_id in here else None,
        }


def rotate_key(system: System, to: str | None) -> str:
    """Mark with this spare key from now on, or with a new one. Gives its id."""
    if to is not None and to not in system.keyring.ids():
        raise UsageError(f"There is no key {to!r} here", "`sipmark key list` shows the spare ones.")
    key_id = system.keyring.get(to).id if to else system.keyring.create().id
    with system.ledger.write(alone="keys") as db:
        if keys.current(db) != key_id:
            if key_id in keys.all_ids(db):
                raise UsageError(f"The key {key_id} was retired", "Rotate to a new one.")
            keys.make_current(db, key_id)
    return key_id


def checkpoint_of(system: System) -> Json:
    made = make_checkpoint(system.ledger, system.keyring)
    return {
        "checkpoint": str(made),
        "records": made.records,
        "made_at": made.made_at,
        "signer": as_text(made.signer),
    }
