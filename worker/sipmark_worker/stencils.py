"""Prepared masters: made once for all workers, and kept open in each."""

import hashlib
import logging
import os
import time
from collections import OrderedDict
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from zipfile import BadZipFile

from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.installation.catalogue import LedgerCatalogue
from sipmark.installation.system import System
from sipmark.jobs.retry import retry_outages
from sipmark.ledger.provenance import masters
from sipmark.ledger.queue import recovery
from sipmark.ledger.queue.leases import Lease
from sipmark.marking import (
    DamagedStencilError,
    MarkPolicy,
    Prepared,
    Stencil,
    prepare,
    refuse_if_marked,
)
from sipmark.methods.formats import Format
from sipmark.pdf.layout import Layout
from sipmark.storage import disk, places
from sipmark_worker.shared_stencils import SharedStencils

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
                running = {f"{job.job}/{job.claim}" for job in recovery.running(db)}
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
