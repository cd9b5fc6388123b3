"""Writing a backup while the service runs.

The ledger goes first, as it is at one moment. Whatever it refers to was in the keys or the store
before that moment, so reading those afterwards misses nothing.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sipmark.errors import SipmarkError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger import schema, transfer
from sipmark.ledger.provenance import keys
from sipmark.ledger.values import now
from sipmark.methods.formats import Format
from sipmark.storage import disk, places
from sipmark.storage.store import TRANSIENT, Store
from sipmark_scheduler.operations.backup import archive
from sipmark_scheduler.operations.backup.archive import KEYS, LEDGER, STORE, Writer


def back_up(system: System, given: str) -> Json:
    """Gives what the backup holds. Its `faults` are files that the store lacked or had damaged."""
    file = _free_file(system, given)
    _check_in_use(system)
    try:
        with tempfile.TemporaryDirectory(prefix=".sipmark-", dir=file.parent) as scratch:
            draft = Path(scratch, "backup")
            account = _write(system, draft, Path(scratch, LEDGER))
            disk.sync([draft])
            with archive.verified(draft):
                pass
            if not disk.rename_if_free(draft, file):
                raise _taken(file)
        disk.sync([file.parent])
    except OSError as error:
        cause = f"No backup was made. Cannot use {error.filename or file}: {error.strerror}"
        raise SipmarkError(cause, "Check the permissions and the free space.") from error
    return {"file": str(file), "bytes": file.stat().st_size, **account}


def _free_file(system: System, given: str) -> Path:
    if places.is_remote(place := places.locate(given)):
        raise UsageError("A backup is written to a local file", "Upload it afterwards.")
    file = Path(place)
    if os.path.lexists(file):
        raise _taken(file)
    if not file.parent.is_dir():
        raise UsageError(f"There is no folder {file.parent}", "Make it first.")
    for folder in (system.keyring.folder, Path(system.store.root)):
        if file.resolve().is_relative_to(folder.resolve()):
            raise UsageError(f"{file} is inside {folder}, which it would hold", "Put it elsewhere.")
    return file


def _taken(file: Path) -> UsageError:
    return UsageError(f"{file} exists, and a backup replaces nothing", "Choose another name.")


def _check_in_use(system: System) -> None:
    """A wrong SIPMARK_HOME must not give a backup of nothing that looks like a success."""
    ledger = system.ledger
    if not ledger.is_sqlite or os.path.lexists(ledger.name):
        schema.bring_up_to_date(ledger)
        with ledger.read() as db:
            if keys.current(db):
                return
    remedy = "Check SIPMARK_HOME and SIPMARK_DATABASE_URL."
    raise UsageError(f"There is nothing to back up: {ledger.name} has never been used", remedy)


def _write(system: System, draft: Path, ledger_file: Path) -> Json:
    created_at = now().isoformat(timespec="seconds")
    with (
        transfer.snapshot(system.ledger, ledger_file, system.store.root) as copy,
        copy.read() as db,
    ):
        key_ids, masters = keys.all_ids(db), transfer.prepared_masters(db)
        copies = transfer.count_copies(db)
    for key_id in key_ids:
        system.keyring.get(key_id)  # without one of them, its copies would never trace again
    with archive.writing(draft, created_at) as writer:
        with ledger_file.open("rb") as content:
            writer.add(LEDGER, content)
        ledger_file.unlink()
        faults = _add_folder(writer, KEYS, str(system.keyring.folder))
        faults += _add_folder(writer, STORE, system.store.root)
    faults += _faults_of_masters(writer.hashes, masters)
    counts = {"masters": len(masters), "copies": copies, "files": len(writer.hashes)}
    return {"created_at": created_at, **counts, "faults": faults}


def _add_folder(writer: Writer, prefix: str, folder: str) -> list[str]:
    faults = []
    for name, place in _files(prefix, folder):
        if not archive.is_member_name(name):
            faults.append(f"{name} has a name that cannot be saved")
            continue
        # The service may have removed it since it was listed, as it does with expired copies.
        with (
            suppress(FileNotFoundError),
            places.local_file(place) as file,
            file.open("rb") as content,
        ):
            writer.add(name, content)
    return faults


def _files(prefix: str, folder: str) -> Iterator[tuple[str, str]]:
    """Each file's name in the backup, and its place. Drafts and caches are left out."""
    try:
        children = places.children(folder)
    except FileNotFoundError:
        return
    for name, is_folder in children:
        place = places.join(folder, name)
        if not is_folder:
            if not (name.startswith(".") and name.endswith(".part")):
                yield prefix + name, place
        elif prefix != STORE or name not in (*TRANSIENT, "lost+found"):
            yield from _files(f"{prefix}{name}/", place)


def _faults_of_masters(
    hashes: dict[str, str], masters: dict[str, tuple[Format, ...]]
) -> Iterator[str]:
    saved = Store(STORE, cache=Path())
    for sha256, formats in masters.items():
        for name in (saved.master(sha256), *(saved.layout(sha256, each) for each in formats)):
            if name not in hashes:
                yield f"{name} is missing"
        if hashes.get(saved.master(sha256), sha256) != sha256:
            yield f"{saved.master(sha256)} is damaged"
