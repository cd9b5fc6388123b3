"""Prepared masters: made once for all workers, and kept open in each."""

import hashlib
import logging
import os
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.formats import Format
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import keys, masters
from sipmark.ledger.queue import dispatching, leases
from sipmark.ledger.queue.leases import Lease
from sipmark.marking import (
    DamagedStencilError,
    MarkPolicy,
    Prepared,
    Stencil,
    prepare,
    refuse_if_marked,
)
from sipmark.storage import disk, places
from sipmark.survey.layout import Layout

# MERGED Stencils in the store, so that a master is prepared once for all machines.
# MERGED
# MERGED Each is encrypted and authenticated under a marking key. So whoever can read the store
# MERGED learns
# MERGED nothing of a locked master, and whoever can write to it cannot put other content into
# MERGED copies.
# MERGED The file is the key's id and a line feed, a nonce, the stencil in AES-GCM, and the tag.
log = logging.getLogger(__name__)

_NONCE, _TAG, _BLOCK = 12, 16, 4 << 20
_POLL_SECONDS = 0.2
_TRIM_SECONDS = 60


class SharedStencils:
    """Each method takes the stencil's path in the local cache. If sharing fails, work goes on."""

    def __init__(self, system: System) -> None:
        self._system, self._folder = system, system.store.place("stencils")
        self._most_bytes = system.settings.cache_mb << 20
        # Workers that share a store in the home share its cache too.
        self._wanted = self._most_bytes and not Path(self._folder).is_relative_to(
            system.settings.home
        )
        self._trim_at = 0.0

    @contextmanager
    def turn_to_prepare(self, stencil: Path, lease: Lease, deadline: float) -> Iterator[None]:
        """Wait while another machine prepares it, but not past the deadline."""
        if not self._wanted:
            yield
            return
        ledger = self._system.ledger
        while not leases.begin(ledger, stencil.name, lease) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        try:
            yield
        finally:
            with suppress(UnavailableError):  # it also ends with the job
                leases.end(ledger, stencil.name, lease)

    def fetch(self, stencil: Path) -> bool:
        """Bring it into the cache. False if the store has none that is sound."""
        if not self._wanted:
            return False
        try:
            with (
                places.local_file(self._place(stencil)) as shared,
                disk.draft_in(stencil.parent) as draft,
            ):
                self._decrypt(shared, draft, stencil.name)
                draft.replace(stencil)
        except (OSError, UnavailableError, InvalidTag, ValueError) as error:
            if not isinstance(error, FileNotFoundError):
                log.warning("The store's stencil cannot be used: %r", error)
            return False
        return True

    def publish(self, stencil: Path) -> None:
        if not self._wanted:
            return
        try:
            if stencil.stat().st_size < self._most_bytes:
                with disk.draft_in(stencil.parent) as draft:
                    self._encrypt(stencil, draft)
                    places.put(draft, self._place(stencil), replace=True)
                self._trim()
        except (OSError, UnavailableError) as error:
            log.warning("A stencil cannot be shared through the store: %s", error)

    def discard(self, stencil: Path) -> None:
        if self._wanted:
            with suppress(OSError, UnavailableError):
                places.remove(self._place(stencil))

    def _place(self, stencil: Path) -> str:
        return places.join(self._folder, stencil.name)

    def _trim(self) -> None:
        """Remove the oldest. A machine that still wants one prepares it again."""
        if time.monotonic() >= self._trim_at:
            self._trim_at = time.monotonic() + _TRIM_SECONDS
            room = self._most_bytes
            for _, size, place in sorted(places.dated_files(self._folder), reverse=True):
                if (room := room - size) < 0:
                    places.remove(place)

    def _cipher(self, key_id: str, name: str, mode: modes.GCM) -> Cipher[modes.GCM]:
        """With a secret for this name alone, so that no stencil can stand in for another."""
        secret = self._system.keyring.get(key_id).draw(f"shared stencil {name}", 0, 32)
        return Cipher(algorithms.AES(secret), mode)

    def _encrypt(self, stencil: Path, target: Path) -> None:
        with self._system.ledger.read() as db:
            key_id, nonce = str(keys.current(db)), os.urandom(_NONCE)
        encryptor = self._cipher(key_id, stencil.name, modes.GCM(nonce)).encryptor()
        with stencil.open("rb") as plain, target.open("wb") as file:
            file.write(f"{key_id}\n".encode() + nonce)
            while block := plain.read(_BLOCK):
                file.write(encryptor.update(block))
            file.write(encryptor.finalize() + encryptor.tag)

    def _decrypt(self, shared: Path, target: Path, name: str) -> None:
        with shared.open("rb") as file, target.open("wb") as plain:
            key_id, nonce = file.readline(80).strip().decode(), file.read(_NONCE)
            if key_id not in self._system.keyring.ids():
                raise ValueError("its key is not in this home")
            decryptor = self._cipher(key_id, name, modes.GCM(nonce)).decryptor()
            end = os.fstat(file.fileno()).st_size - _TAG
            for offset in range(file.tell(), end, _BLOCK):
                plain.write(decryptor.update(file.read(min(_BLOCK, end - offset))))
            plain.write(decryptor.finalize_with_tag(file.read()))


log = logging.getLogger(__name__)

_KEPT_OPEN = 4


class Stencils:
    def __init__(self, system: System, passwords: tuple[str, ...]) -> None:
        self._system, self._passwords = system, passwords
        self._open: OrderedDict[tuple[str, MarkPolicy], Stencil] = OrderedDict()
        self._failures: dict[tuple[str, MarkPolicy], Exception] = {}
        self._shared = SharedStencils(system)

    def get(self, lease: Lease) -> Stencil:
        policy = MarkPolicy(
            lease.asked_methods,
            self._passwords,
            lease.break_signatures,
            lease.format,
            lease.keep_images,
            lease.stamp_pages if lease.stamp else None,
        )
        wanted = lease.master, policy
        if wanted in self._failures:
            raise self._failures[wanted]
        if wanted not in self._open:
            try:
                self._open[wanted] = self._open_or_prepare(lease, policy)
            except (RefusedError, UnavailableError) as error:
                self._failures[wanted] = error
                raise
            if len(self._open) > _KEPT_OPEN:
                self._open.popitem(last=False)[1].close()
        self._open.move_to_end(wanted)
        return self._open[wanted]

    def forget_failures(self) -> None:
        """A failure is remembered for the rest of one bundle, and no longer."""
        self._failures.clear()

    def discard(self, lease: Lease) -> None:
        """Drop a stencil whose copy did not read back, so that the next try starts afresh."""
        while self._open:
            self._open.popitem()[1].close()
        disk.discard(self._path(lease))
        self._shared.discard(self._path(lease))

    def restore_layout(self, lease: Lease, format: Format) -> None:
        with disk.draft_in(self._cache()) as draft:
            policy = MarkPolicy(None, self._passwords, break_signatures=True, format=format)
            layout = prepare(self._master(lease), draft, policy).layout.to_bytes()
        self._system.store.write(
            self._system.store.layout(lease.master, format), layout, replace=True
        )

    def _cache(self) -> Path:
        self._system.store.cache.mkdir(exist_ok=True)
        return self._system.store.cache

    def _path(self, lease: Lease) -> Path:
        methods = "+".join(lease.asked_methods or ["all"])
        options = "-keep-images" if lease.keep_images else ""
        if lease.stamp:
            pages = hashlib.sha256(str(lease.stamp_pages).encode()).hexdigest()
            options += f"-stamp-{pages[:16]}"
        name = f"{lease.master}-v{lease.format_version}-{methods}{options}.stencil"
        return self._system.store.cache / name

    def _open_or_prepare(self, lease: Lease, policy: MarkPolicy) -> Stencil:
        try:
            if lease.format in lease.prepared_formats and (stencil := self._cached(lease, policy)):
                return stencil
            deadline = time.monotonic() + self._system.settings.job_seconds / 2
            with self._turn_to_prepare(lease, deadline):
                if stencil := self._made_elsewhere(lease, policy):
                    return stencil
                with self._shared.turn_to_prepare(self._path(lease), lease, deadline):
                    return self._made_elsewhere(lease, policy) or self._prepare(lease, policy)
        except OSError as error:
            raise SipmarkError(
                f"Cannot prepare it in {self._system.store.cache}: {error.strerror or error}",
                "Correct that, then run the command again or `sipmark retry`.",
            ) from error

    def _turn_to_prepare(self, lease: Lease, deadline: float) -> AbstractContextManager[None]:
        """Among the workers that share this home."""

        def at_work(holder: str) -> bool:
            # A frozen holder keeps the lock, but loses its lease.
            with self._system.ledger.read() as db:
                running = {f"{job.job}/{job.claim}" for job in dispatching.running(db)}
            return holder in running and time.monotonic() < deadline

        lock = self._cache() / f"{lease.master[:3]}.lock"
        return disk.file_lock(lock, f"{lease.job}/{lease.claim}", at_work)

    def _cached(self, lease: Lease, policy: MarkPolicy) -> Stencil | None:
        with suppress(FileNotFoundError, DamagedStencilError):
            os.utime(self._path(lease))
            return Stencil.open(self._path(lease), policy)
        return None

    def _made_elsewhere(self, lease: Lease, policy: MarkPolicy) -> Stencil | None:
        """By another process in this home, or on another machine."""
        with self._system.ledger.read() as db:
            if lease.format not in masters.prepared_formats(db, lease.master):
                return None
        if stencil := self._cached(lease, policy):
            return stencil
        return self._cached(lease, policy) if self._shared.fetch(self._path(lease)) else None

    def _master(self, lease: Lease) -> Path:
        store = self._system.store
        file = store.file(store.master(lease.master))
        if places.sha256(file) != lease.master:
            if file.parent == store.cache:
                disk.discard(file)
            remedy = "Run `sipmark audit --repair`, or mark the title again."
            raise SipmarkError(f"The stored master {store.master(lease.master)} is damaged", remedy)
        return file

    def _prepare(self, lease: Lease, policy: MarkPolicy) -> Stencil:
        store = self._system.store
        with disk.draft_in(store.cache) as draft:
            prepared = prepare(master := self._master(lease), draft, policy)
            if not lease.prepared_formats:
                catalogue = LedgerCatalogue(self._system.ledger, self._system.keyring, store)
                retry_outages(
                    lambda: refuse_if_marked(master, prepared, catalogue, policy.passwords)
                )
            # All that tracing needs is safe before the first copy exists.
            store.write(store.layout(lease.master, lease.format), prepared.layout.to_bytes())
            if lease.format in lease.prepared_formats:
                self._check_layout(lease, prepared.layout)
            else:
                retry_outages(lambda: self._index(lease, prepared))
            stencil = Stencil.open(draft, policy)
            draft.replace(self._path(lease))
        self._shared.publish(self._path(lease))
        log.info("Master prepared", extra={"job": lease.job, "master": lease.master})
        return stencil

    def _check_layout(self, lease: Lease, fresh: Layout) -> None:
        """A copy whose gaps are numbered otherwise than in the store would never trace by them."""
        store = self._system.store
        try:
            stored = Layout.from_bytes(
                store.file(store.layout(lease.master, lease.format)).read_bytes()
            )
        except (BadZipFile, ValueError, EOFError, KeyError):
            store.write(store.layout(lease.master, lease.format), fresh.to_bytes(), replace=True)
            return
        if not stored.has_gaps_of(fresh):
            raise SipmarkError(
                "This installation reads the master's gaps otherwise than the one that took it in",
                "Use that one's sipmark and pikepdf, or re-save the master as a new one.",
            )

    def _index(self, lease: Lease, prepared: Prepared) -> None:
        by_page: dict[int, list[int]] = {}
        fingerprints, pages = prepared.fingerprints
        for fingerprint, page in zip(fingerprints.tolist(), pages.tolist(), strict=True):
            by_page.setdefault(page, []).append(fingerprint)
        with self._system.ledger.write() as db:
            masters.index_pages(
                db, lease.master_id, lease.format, prepared.title, prepared.pages, by_page
            )
