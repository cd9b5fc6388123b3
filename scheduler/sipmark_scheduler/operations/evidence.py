"""Checking an evidence archive, and choosing where a new one may go."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from sipmark.app.sandbox import Failure, run_each
from sipmark.app.sealing import make_checkpoint
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import UsageError
from sipmark.evidence.archive import is_evidence
from sipmark.evidence.checkpoints import Checkpoint, as_text
from sipmark.jobs.kinds import Json
from sipmark.ledger import keys


def check_target(target: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("An evidence archive covers one leak", "Name one file, or add --together.")
    if os.path.lexists(target) and not is_evidence(target):
        raise UsageError(f"{target} exists, and is not sipmark's evidence", "Choose another name.")


def verify_case(settings: Settings, case: Path, checkpoint_file: Path | None) -> Json:
    """The archive is a stranger's, so it is opened under the same limits as a found file."""
    checkpoint = _checkpoint_in(checkpoint_file) if checkpoint_file else None
    (result,) = run_each(partial(_measure, settings, checkpoint), [case], settings)
    matches, reason = ([], result.reason) if isinstance(result, Failure) else (result, None)
    return {
        "file": str(case),
        "status": "verified" if matches else "failed",
        "reason": reason,
        "matches": matches,
    }


def _measure(settings: Settings, checkpoint: Checkpoint | None, case: Path) -> list[Json]:
    from sipmark.evidence.verifying import verify

    return list(verify(case, checkpoint, settings.passwords()))


def _checkpoint_in(file: Path) -> Checkpoint:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}", "Check its path.") from None
    # Dropping zero bytes reads UTF-16 too, which some shells write.
    text = content.replace(b"\0", b"").decode(errors="replace")
    if checkpoint := Checkpoint.find_in(text):
        return checkpoint
    remedy = "Give the output of `sipmark checkpoint`, or an audit's report or webhook."
    raise UsageError(f"{file} holds no checkpoint", remedy)


# MERGED Listing the marking keys, changing to a new one, and signing with them.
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
