"""Checking an evidence archive or the place for a new one, and the keys that mark and sign."""

import os
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import UsageError
from sipmark.evidence.archive import VerifiedCopy, is_evidence
from sipmark.evidence.checkpoints import Checkpoint
from sipmark.ledger import keys
from sipmark.ledger.keys import KeyUse
from sipmark.records import Json


@dataclass(frozen=True)
class Verification:
    file: Path
    matches: tuple[VerifiedCopy, ...] = ()
    reason: str | None = None  # why there are none

    @property
    def status(self) -> str:
        return "verified" if self.matches else "failed"

    def as_json(self) -> Json:
        return {
            "file": str(self.file),
            "status": self.status,
            "reason": self.reason,
            "matches": [asdict(match) for match in self.matches],
        }


@dataclass(frozen=True)
class KeyReport:
    key: KeyUse
    file: Path | None  # if this home has it

    def as_json(self) -> Json:
        return {
            "key": self.key.id,
            "use": self.key.use,
            "since": self.key.since and self.key.since.isoformat(timespec="seconds"),
            "copies": self.key.copies,
            "file": self.file and str(self.file),
        }


def check_target(target: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("An evidence archive covers one leak", "Name one file, or add --together.")
    if os.path.lexists(target) and not is_evidence(target):
        raise UsageError(f"{target} exists, and is not sipmark's evidence", "Choose another name.")


def verify_case(settings: Settings, case: Path, checkpoint_file: Path | None) -> Verification:
    """The archive is a stranger's, so it is opened under the same limits as a found file."""
    checkpoint = _checkpoint_in(checkpoint_file) if checkpoint_file else None
    (result,) = run_each(partial(_measure, settings, checkpoint), [case], settings)
    if isinstance(result, Failure):
        return Verification(case, reason=result.reason)
    return Verification(case, tuple(result))


def _measure(settings: Settings, checkpoint: Checkpoint | None, case: Path) -> list[VerifiedCopy]:
    from sipmark.evidence.verifying import verify

    return verify(case, checkpoint, settings.passwords())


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


def describe_keys(system: System) -> list[KeyReport]:
    """Those in the ledger, newest first, and then the spare ones in this home."""
    with system.ledger.read() as db:
        used = {key.id: key for key in keys.uses(db)}
    files = {key_id: system.keyring.path(key_id) for key_id in system.keyring.ids()}
    spare = (KeyUse(key_id) for key_id in files if key_id not in used)
    return [KeyReport(key, files.get(key.id)) for key in (*used.values(), *spare)]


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
