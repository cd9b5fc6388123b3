"""Backing up and restoring. A backup is a ZIP archive that later releases must go on reading:

ledger.sqlite3    the ledger, whatever database it came from; migrations bring it up to date
keys/…, store/…   every file of the two folders
backup.json       {"format": 1, "created_at": …, "sha256": {each member above: its hash}}
"""

import hashlib
import json
import os
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UsageError
from sipmark.formats import Format
from sipmark.ledger import keys, schema, seals, transfer
from sipmark.ledger.database import Ledger
from sipmark.ledger.values import now
from sipmark.records import Json
from sipmark.scratch import scratch_folder, sweep
from sipmark.storage import disk, places
from sipmark.storage.store import TRANSIENT, Store

FORMAT = 1
LEDGER, KEYS, STORE = "ledger.sqlite3", "keys/", "store/"
_MANIFEST = "backup.json"
_BLOCK = 1 << 20  # bytes copied at once, so that no file has to fit in memory
_UNREADABLE = (BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


@dataclass(frozen=True)
class Contents:
    """What a backup holds."""

    created_at: str
    masters: int
    copies: int
    files: int


@dataclass(frozen=True)
class Backup:
    file: str
    size: int
    contents: Contents
    faults: tuple[str, ...]  # files that the store lacked, or had damaged

    def as_json(self) -> Json:
        return {"file": self.file, "bytes": self.size, **vars(self.contents), "faults": self.faults}


@dataclass(frozen=True)
class Restored:
    file: str
    contents: Contents
    kept: tuple[str, ...]  # files that were there already, with other content
    later: dict[str, bool]  # the store's masters that the backup lacks, and whether each was added

    def as_json(self) -> Json:
        return {"file": self.file, **vars(self.contents), "kept": self.kept}


def back_up(system: System, given: str) -> Backup:
    """Write a backup while the service runs.

    The ledger goes first, as it is at one moment. Whatever it refers to was in the keys or the
    store before that moment, so reading those afterwards misses nothing.
    """
    file = _free_file(system, given)
    system.sweep()
    sweep(file.parent)
    _check_in_use(system)
    try:
        with scratch_folder(file.parent, noted_in=system.settings.home) as scratch:
            draft = scratch / "backup"
            contents, faults = _write(system, draft, scratch / LEDGER)
            disk.sync([draft])
            with _verified(draft):
                pass
            if not disk.rename_if_free(draft, file):
                raise _taken(file)
        disk.sync([file.parent])
    except OSError as error:
        cause = f"No backup was made. Cannot use {error.filename or file}: {error.strerror}"
        raise SipmarkError(cause, "Check the permissions and the free space.") from error
    return Backup(str(file), file.stat().st_size, contents, tuple(faults))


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


def _write(system: System, draft: Path, ledger_file: Path) -> tuple[Contents, list[str]]:
    created_at = now().isoformat(timespec="seconds")
    with (
        transfer.snapshot(system.ledger, ledger_file, system.store.root) as copy,
        copy.read() as db,
    ):
        key_ids, masters = keys.all_ids(db), transfer.prepared_masters(db)
        copies, lost = transfer.count_copies(db), seals.lost_keys(db, system.keyring)
        digests = transfer.layout_digests(db)
    for key_id in set(key_ids) - lost:
        system.keyring.get(key_id)  # without one of them, its copies would never trace again
    with _writing(draft, created_at) as writer:
        with ledger_file.open("rb") as content:
            writer.add(LEDGER, content)
        ledger_file.unlink()
        faults = _add_folder(writer, KEYS, str(system.keyring.folder))
        faults += _add_folder(writer, STORE, system.store.root)
    with ZipFile(draft) as archive:
        faults += _faults_of_masters(archive, writer.hashes, masters, digests)
    return Contents(created_at, len(masters), copies, len(writer.hashes)), faults


def _add_folder(writer: "_Writer", prefix: str, folder: str) -> list[str]:
    faults = []
    for name, place in _files(prefix, folder):
        if not _is_member_name(name):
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
    archive: ZipFile,
    hashes: dict[str, str],
    masters: dict[str, tuple[Format, ...]],
    digests: dict[tuple[str, int], bytes],
) -> Iterator[str]:
    from sipmark.survey.stored import sound_layout  # NumPy is slow to load

    saved = Store(STORE, cache=Path())
    for sha256, formats in masters.items():
        for format in formats:
            if (name := saved.layout(sha256, format)) not in hashes:
                yield f"{name} is missing"
            elif sound_layout(archive.read(name), digests.get((sha256, format.version))) is None:
                yield f"{name} is damaged"
        if (found := hashes.get(saved.master(sha256))) != sha256:
            yield f"{saved.master(sha256)} is {'damaged' if found else 'missing'}"


def restore(system: System, given: str) -> Restored:
    """Fill the configured home, ledger and store. Nothing is ever overwritten.

    The ledger is filled last and in one transaction, so a restore that was interrupted is finished
    by running it again.
    """
    system.sweep()
    place = places.locate(given)
    if not places.exists(place):
        raise UsageError(f"There is no file {place}", "Name a file that `sipmark backup` wrote.")
    with system.ledger.read() as db:
        transfer.refuse_if_used(db, system.ledger.name)
    try:
        with (
            places.local_file(place) as file,
            _verified(file) as backup,
            scratch_folder(system.settings.home) as scratch,
        ):
            _refuse_others_files(system, backup)
            return _restore(system, place, backup, scratch)
    except OSError as error:
        cause = f"The restore is not finished. Cannot use {error.filename}: {error.strerror}"
        remedy = "Check the permissions and the free space, then run the command again."
        raise SipmarkError(cause, remedy) from error


def _refuse_others_files(system: System, backup: "_Reader") -> None:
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


def _restore(system: System, file: str, backup: "_Reader", scratch: Path) -> Restored:
    from sipmark.app.recovery import recover_masters  # NumPy is slow to load

    backup.unpack(LEDGER, scratch / LEDGER)
    with closing(Ledger(scratch / LEDGER, system.store.root)) as saved:
        schema.migrate(saved)
        system.keyring.folder.mkdir(mode=0o700, exist_ok=True)
        kept = []
        for folder, root in ((KEYS, str(system.keyring.folder)), (STORE, system.store.root)):
            _discard_drafts(root, backup.below(folder))
            for path, name in backup.below(folder).items():
                if not _put(backup, name, place := places.join(root, path), scratch):
                    kept.append(place)
        with saved.read() as db:
            masters, copies = len(transfer.prepared_masters(db)), transfer.count_copies(db)
        later = recover_masters(saved, system.store)
        # The log goes back to the backup's, on request.
        disk.discard(system.keyring.log_note(system.ledger.name))
        transfer.load(saved, system.ledger)
    contents = Contents(backup.created_at, masters, copies, len(backup.hashes))
    return Restored(file, contents, tuple(kept), later)


def _discard_drafts(root: str, paths: Iterable[str]) -> None:
    """Those of a restore that was killed. The ledger is unused, so nobody else writes here."""
    for folder in () if places.is_remote(root) else {Path(root, path).parent for path in paths}:
        for draft in folder.glob(".*.part"):
            disk.discard(draft)


def _put(backup: "_Reader", name: str, place: str, scratch: Path) -> bool:
    """False if another file has the place."""
    if not places.exists(place):
        with disk.draft_in(scratch) as draft:
            backup.unpack(name, draft)
            if places.put(draft, place, private=name.startswith(KEYS)):
                return True
    return places.sha256(place) == backup.hashes[name]


def _is_member_name(name: str) -> bool:
    """Whether the name leads to a place inside the keys or the store, and is not a way out."""
    parts = name.split("/")
    inside = name.startswith((KEYS, STORE)) and not {"", ".", ".."}.intersection(parts)
    plain = "\0" not in name and name == name.encode(errors="replace").decode()
    return name == LEDGER or (inside and plain)


def _create_private(path: Path) -> IO[bytes]:
    return os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")


class _Writer:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self.hashes: dict[str, str] = {}

    def add(self, name: str, content: IO[bytes]) -> None:
        member, digest = _member(name), hashlib.sha256()
        with self._archive.open(member, "w", force_zip64=True) as target:
            while block := content.read(_BLOCK):
                digest.update(block)
                target.write(block)
        self.hashes[name] = digest.hexdigest()


@contextmanager
def _writing(path: Path, created_at: str) -> Iterator[_Writer]:
    with _create_private(path) as file, ZipFile(file, "w") as archive:
        yield (writer := _Writer(archive))
        manifest = {"format": FORMAT, "created_at": created_at, "sha256": writer.hashes}
        archive.writestr(_member(_MANIFEST), json.dumps(manifest, indent=1))


def _member(name: str) -> ZipInfo:
    member = ZipInfo(name, time.localtime()[:6])
    member.external_attr = 0o100600 << 16  # private too if another program unpacks it
    member.compress_type = ZIP_STORED if name.endswith((".pdf", ".npz")) else ZIP_DEFLATED
    return member


class _Reader:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] > FORMAT:
            raise RefusedError("A later release of sipmark made this backup", "Upgrade sipmark.")
        self.created_at: str = manifest["created_at"]
        self.hashes: dict[str, str] = dict(manifest["sha256"])

    def verify(self) -> None:
        for name in dict.fromkeys([LEDGER, *self.hashes]):
            if not _is_member_name(name):
                raise ValueError(f"it names {name!r}, which is outside the keys and the store")
            with self._archive.open(name) as content:
                digest = hashlib.file_digest(content, "sha256")  # type: ignore[call-overload]
            if digest.hexdigest() != self.hashes[name]:
                raise ValueError(f"{name} has changed")

    def below(self, folder: str) -> dict[str, str]:
        """The members' names, by their paths within the keys or the store."""
        return {name.removeprefix(folder): name for name in self.hashes if name.startswith(folder)}

    def unpack(self, name: str, file: Path) -> None:
        with self._archive.open(name) as content, _create_private(file) as target:
            shutil.copyfileobj(content, target, _BLOCK)


@contextmanager
def _verified(path: Path) -> Iterator[_Reader]:
    """A backup whose every name and byte has been checked."""
    with path.open("rb") as file:
        try:
            (reader := _Reader(ZipFile(file))).verify()
        except _UNREADABLE as error:
            cause = f"{path} is damaged, or is not a backup of sipmark: {error}"
            raise RefusedError(cause, "Use another backup.") from error
        yield reader
