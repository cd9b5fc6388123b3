"""Checking an evidence archive or the place for a new one, and the keys that mark and sign."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from sipmark.app import sealing
from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import UsageError
from sipmark.evidence.archive import Verified, is_evidence
from sipmark.evidence.checkpoints import Checkpoint, as_text, signer_in
from sipmark.evidence.log import Says, key_subject
from sipmark.ledger import keys, seals
from sipmark.ledger.database import Connection
from sipmark.ledger.keys import KeyUse
from sipmark.records import Json


@dataclass(frozen=True)
class Verification:
    file: Path
    shown: Verified | None = None
    reason: str | None = None  # why it shows nothing

    def as_json(self) -> Json:
        nothing: Json = {"signer": None, "signer_confirmed": False, "matches": [], "on_trust": []}
        nothing["found"] = {}
        status = "verified" if self.shown else "failed"
        about = {"file": str(self.file), "status": status, "reason": self.reason}
        return about | (asdict(self.shown) if self.shown else nothing)


@dataclass(frozen=True)
class KeyReport:
    key: KeyUse
    file: Path | None  # if this home has it
    signer: str | None  # as `verify` prints it, if this home has the key or can vouch for it

    def as_json(self) -> Json:
        return {
            "key": self.key.id,
            "use": self.key.use,
            "since": self.key.since and self.key.since.isoformat(timespec="seconds"),
            "copies": self.key.copies,
            "file": self.file and str(self.file),
            "signer": self.signer,
        }


def check_target(target: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("An evidence archive covers one leak", "Name one file, or add --together.")
    if os.path.lexists(target) and not is_evidence(target):
        raise UsageError(f"{target} exists, and is not sipmark's evidence", "Choose another name.")


def verify_case(
    settings: Settings,
    case: Path,
    checkpoint_file: Path | None,
    signer: str | None = None,
    masters: Sequence[Path] = (),
) -> Verification:
    """The archive is a stranger's, so it is opened under the same limits as a found file."""
    checkpoint = checkpoint_in(checkpoint_file) if checkpoint_file else None
    for master in masters:
        if not (master.is_file() and os.access(master, os.R_OK)):
            raise UsageError(f"Cannot read {master}", "Check its path.")
    # An empty or mistyped signer must fail like any other that does not fit.
    if (trusted := None if signer is None else signer_in(signer)) is None and signer is not None:
        reason = f"{signer!r:.70} is not a signer. `sipmark key list` shows the publisher's."
        return Verification(case, reason=reason)
    (result,) = run_each(
        partial(_measure, settings, checkpoint, trusted, masters), [case], settings
    )
    if isinstance(result, Failure):
        return Verification(case, reason=result.reason)
    return Verification(case, result)


def _measure(
    settings: Settings,
    checkpoint: Checkpoint | None,
    signer: bytes | None,
    masters: Sequence[Path],
    case: Path,
) -> Verified:
    from sipmark.evidence.verifying import verify

    return verify(case, checkpoint, settings.passwords(), signer=signer, masters=masters)


def checkpoint_in(file: Path) -> Checkpoint:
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
        ours = seals.signers(db, system.keyring)
    signers = {key_id: as_text(bytes.fromhex(signer)) for key_id, signer in ours.items()}
    files = {key_id: system.keyring.path(key_id) for key_id in system.keyring.ids()}
    spare = (KeyUse(key_id) for key_id in files if key_id not in used)
    return [
        KeyReport(key, files.get(key.id), signers.get(key.id)) for key in (*used.values(), *spare)
    ]


def spare_key(system: System) -> str:
    """It needs no other key, unless the ledger has none yet and would take this as its first."""
    with system.ledger.read() as db:
        is_first = keys.current(db) is None
    if is_first:
        System.open(system.settings).ledger.close()
    return system.keyring.create().id


def rotate_key(system: System, to: str | None) -> str:
    """Mark with this spare key from now on, or with a new one. Gives its id."""
    with system.ledger.write(alone="orders") as db:
        return _rotate(db, system, to)


def _rotate(db: Connection, system: System, to: str | None) -> str:
    if to is not None and to not in system.keyring.ids():
        raise UsageError(f"There is no key {to!r} here", "`sipmark key list` shows the spare ones.")
    key_id = system.keyring.get(to).id if to else system.keyring.create().id
    if keys.current(db) != key_id:
        if key_id in keys.all_ids(db):
            raise UsageError(f"The key {key_id} was retired", "Rotate to a new one.")
        sealing.note_as_sealed(system.keyring, key_id)
        keys.make_current(db, key_id)
        sealing.vouch_for_keys(db, system.keyring)
    return key_id


def give_up_key(system: System, key_id: str) -> str:
    """Go on without a key whose file is lost. Gives the id of the key that marks from now on."""
    with system.ledger.write(alone="orders") as db:
        if key_id not in keys.all_ids(db):
            raise UsageError(f"The ledger has no key {key_id!r}", "`sipmark key list` shows them.")
        if any(key.id == key_id for key in system.keyring.readable()):
            raise UsageError(f"The key {key_id} is here", "`sipmark key rotate` retires a key.")
        current, is_unchained = keys.current(db), seals.predates_chain(db)
        key = system.keyring.get(_rotate(db, system, None) if current == key_id else str(current))
        if is_unchained:
            seals.state_forgotten(db, system.keyring, key)
        if key_id not in seals.lost_keys(db, system.keyring):
            # Only the database may know its signer, so the new key never vouches for that.
            known = seals.signers(db, system.keyring).get(key_id)
            signer = known or seals.claimed_signer(db, key_id) or ""
            seals.state(db, key, Says.LOST, [key_subject(key_id, signer)])
    return key.id
