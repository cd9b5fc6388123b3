"""Restoring a backup into the configured home, ledger and store.

Nothing is ever overwritten. The ledger is filled last and in one transaction, so a restore that
was interrupted is finished by running it again.
"""

import tempfile
from contextlib import closing, suppress
from pathlib import Path

from sipmark.errors import RefusedError, SipmarkError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger import schema, transfer
from sipmark.ledger.database import Ledger
from sipmark.storage import disk, places
from sipmark_scheduler.operations.backup import archive
from sipmark_scheduler.operations.backup.archive import KEYS, LEDGER, STORE, Reader


def restore(system: System, given: str) -> Json:
    """Gives what was restored. `kept` lists files that were there already, with other content."""
    place = places.locate(given)
    if not places.exists(place):
        raise UsageError(f"There is no file {place}", "Name a file that `sipmark backup` wrote.")
    with system.ledger.read() as db:
        transfer.refuse_if_used(db, system.ledger.name)
    try:
        with (
            places.local_file(place) as file,
            archive.verified(file) as backup,
            tempfile.TemporaryDirectory(prefix=".restore-", dir=system.settings.home) as scratch,
        ):
            _refuse_others_files(system, backup)
            return {"file": place, **_restore(system, backup, Path(scratch))}
    except OSError as error:
        cause = f"The restore is not finished. Cannot use {error.filename}: {error.strerror}"
        remedy = "Check the permissions and the free space, then run the command again."
        raise SipmarkError(cause, remedy) from error


def _refuse_others_files(system: System, backup: Reader) -> None:
    """What is left of the same installation is welcome, as when only the database was lost."""
    present = {system.keyring.path(key_id).name for key_id in system.keyring.ids()}
    if present and present.isdisjoint(backup.below(KEYS)):
        cause = f"The home {system.settings.home} holds the keys of another installation"
        raise RefusedError(cause, "Set SIPMARK_HOME to a new folder.")
    store, masters = system.store, []
    with suppress(FileNotFoundError):
        masters = places.children(store.place("masters"))
    ours = (store.place(path) for path in backup.below(STORE) if path.startswith("masters/"))
    if masters and not present and not any(map(places.exists, ours)):
        cause = f"The store {store.root} holds the masters of another installation"
        raise RefusedError(cause, "Set SIPMARK_STORE to an empty place.")


def _restore(system: System, backup: Reader, scratch: Path) -> Json:
    backup.unpack(LEDGER, scratch / LEDGER)
    with closing(Ledger(scratch / LEDGER, system.store.root)) as saved:
        schema.migrate(saved)
        system.keyring.folder.mkdir(mode=0o700, exist_ok=True)
        kept = []
        for folder, root in ((KEYS, str(system.keyring.folder)), (STORE, system.store.root)):
            for path, name in backup.below(folder).items():
                if not _put(backup, name, place := places.join(root, path), scratch):
                    kept.append(place)
        transfer.load(saved, system.ledger)
        with saved.read() as db:
            masters, copies = len(transfer.prepared_masters(db)), transfer.count_copies(db)
    counts = {"masters": masters, "copies": copies, "files": len(backup.hashes)}
    return {"created_at": backup.created_at, **counts, "kept": kept}


def _put(backup: Reader, name: str, place: str, scratch: Path) -> bool:
    """False if another file has the place."""
    if not places.exists(place):
        with disk.draft_in(scratch) as draft:
            backup.unpack(name, draft)
            if places.put(draft, place, private=name.startswith(KEYS)):
                return True
    return places.sha256(place) == backup.hashes[name]
