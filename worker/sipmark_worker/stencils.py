"""Prepared masters: made once for all workers, and kept open in each."""

import hashlib
import logging
import os
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.formats import Format
from sipmark.jobs.kinds import JobCopy, JobMaster
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import masters
from sipmark.ledger.queue.leases import Lease
from sipmark.marking import (
    DamagedStencilError,
    MarkPolicy,
    Prepared,
    Stencil,
    prepare,
    refuse_if_marked,
)
from sipmark.stamping.line import Line
from sipmark.storage import disk, places
from sipmark_worker.layouts import Layouts
from sipmark_worker.preparing import PostponedError, PreparationLock
from sipmark_worker.shared_stencils import SharedStencils

log = logging.getLogger(__name__)

_KEPT_OPEN = 4  # a bundle has one master, so a few spare reopening when orders interleave


class Stencils:
    def __init__(
        self, system: System, layouts: Layouts, passwords: tuple[str, ...], lock: PreparationLock
    ) -> None:
        self._layouts = layouts
        self._system, self._passwords, self._lock = system, passwords, lock
        self._open: OrderedDict[tuple[str, MarkPolicy], Stencil] = OrderedDict()
        self._failures: dict[tuple[str, MarkPolicy], Exception] = {}
        self._shared = SharedStencils(system)

    def policy_for(self, copy: JobCopy, stamp: Line | None) -> MarkPolicy:
        """The part of what is wanted that decides the stencil."""
        wanted = copy.wanted
        return MarkPolicy(
            methods=wanted.methods,
            passwords=self._passwords,
            break_signatures=wanted.break_signatures,
            format=copy.format,
            keep_images=wanted.keep_images,
            stamp_pages=wanted.stamp_pages if stamp else None,
            stamp_style=wanted.stamp_style if stamp else None,
            stamp_font_blocks=stamp.font_blocks if stamp else 1,
        )

    def get(self, lease: Lease[object], master: JobMaster, policy: MarkPolicy) -> Stencil:
        wanted = master.sha256, policy
        if wanted in self._failures:
            raise self._failures[wanted]
        if policy.format in master.formats:
            self._layouts.get(master.sha256, policy.format)  # no copy could be traced without it
        elif wanted in self._open and not self._is_known(master, policy):
            self._open.pop(wanted).close()  # the master was purged since, and has come back
        if wanted not in self._open:
            try:
                self._open[wanted] = self._open_or_prepare(lease, master, policy)
            except (RefusedError, UnavailableError, PostponedError) as error:
                self._failures[wanted] = error
                raise
            if len(self._open) > _KEPT_OPEN:
                self._open.popitem(last=False)[1].close()
        self._open.move_to_end(wanted)
        return self._open[wanted]

    def forget_failures(self) -> None:
        """A failure is remembered for the rest of one bundle, and no longer."""
        self._failures.clear()

    def discard(self, master: JobMaster, policy: MarkPolicy) -> None:
        """Drop a stencil whose copy did not read back, so that the next try starts afresh."""
        while self._open:
            self._open.popitem()[1].close()
        for path in {self._path(master, policy), self._path(master, policy.without_stamp())}:
            disk.discard(path)
            self._shared.discard(path)

    def restore_layout(self, master: JobMaster, format: Format) -> None:
        with disk.draft_in(self._cache()) as draft:
            policy = MarkPolicy(None, self._passwords, break_signatures=True, format=format)
            layout = prepare(self._master(master), draft, policy).layout
        self._layouts.restore(master.sha256, format, layout)

    def _cache(self) -> Path:
        self._system.store.cache.mkdir(exist_ok=True)
        return self._system.store.cache

    def _path(self, master: JobMaster, policy: MarkPolicy) -> Path:
        methods = "+".join(policy.methods or ["all"])
        options = "-keep-images" if policy.keep_images else ""
        if policy.stamp_pages:
            stamp = f"{policy.stamp_pages} {policy.stamp_style} {policy.stamp_font_blocks}"
            options += f"-stamp-{hashlib.sha256(stamp.encode()).hexdigest()[:16]}"
        name = f"{master.sha256}-v{policy.format.version}-{methods}{options}.stencil"
        return self._system.store.cache / name

    def _open_or_prepare(
        self, lease: Lease[object], master: JobMaster, policy: MarkPolicy
    ) -> Stencil:
        try:
            self._cache()
            if policy.format in master.formats and (stencil := self._made_before(master, policy)):
                return stencil
            with self._lock.held(master, lease):
                is_known = self._is_known(master, policy)  # another job may just have ended
                if is_known and (stencil := self._made_before(master, policy)):
                    return stencil
                stencil = self._prepare(master, policy, is_known)
        except OSError as error:
            raise SipmarkError(
                f"Cannot prepare it in {self._system.store.cache}: {error.strerror or error}",
                "Correct that, then run the command again or `sipmark retry`.",
            ) from error
        log.info("Master prepared", extra={"job": lease.job, "master": master.sha256})
        return stencil

    def _is_known(self, master: JobMaster, policy: MarkPolicy) -> bool:
        with self._system.ledger.read() as db:
            return policy.format in masters.prepared_formats(db, master.sha256)

    def _cached(self, master: JobMaster, policy: MarkPolicy) -> Stencil | None:
        with suppress(FileNotFoundError, DamagedStencilError):
            os.utime(self._path(master, policy))
            return Stencil.open(self._path(master, policy), policy)
        return None

    def _made_before(self, master: JobMaster, policy: MarkPolicy) -> Stencil | None:
        """By a process in this home, or on another machine."""
        if stencil := self._cached(master, policy):
            return stencil
        return (
            self._cached(master, policy) if self._shared.fetch(self._path(master, policy)) else None
        )

    def _master(self, master: JobMaster) -> Path:
        store = self._system.store
        file = store.file(store.master(master.sha256))
        if places.sha256(file) != master.sha256:
            if file.parent == store.cache:
                disk.discard(file)
            remedy = "Run `sipmark audit --repair`, or mark the title again."
            raise SipmarkError(
                f"The stored master {store.master(master.sha256)} is damaged", remedy
            )
        return file

    def _prepare(self, master: JobMaster, policy: MarkPolicy, is_known: bool) -> Stencil:
        with disk.draft_in(self._system.store.cache) as draft:
            if policy.stamp_pages:
                plain = policy.without_stamp()
                made = self._made_before(master, plain) if is_known else None
                with made or self._prepare(master, plain, is_known) as without_stamp:
                    without_stamp.write_stamped(self._master(master), draft, policy)
            elif is_known:
                stored = self._layouts.get(master.sha256, policy.format)
                prepare(self._master(master), draft, policy, stored)
            else:
                self._take_in(master, policy, draft)
            stencil = Stencil.open(draft, policy)
            draft.replace(self._path(master, policy))
        self._shared.publish(self._path(master, policy))
        return stencil

    def _take_in(self, master: JobMaster, policy: MarkPolicy, stencil: Path) -> None:
        """All that tracing needs is safe before the first copy exists."""
        system, file = self._system, self._master(master)
        prepared = prepare(file, stencil, policy)
        if not master.formats:
            catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
            retry_outages(lambda: refuse_if_marked(file, prepared, catalogue, policy.passwords))
        stored = self._layouts.add(master.sha256, policy.format, prepared.layout)
        if stored.digest != prepared.layout.digest:
            prepared = prepare(file, stencil, policy, stored)
        retry_outages(lambda: self._index(master, policy.format, prepared))

    def _index(self, master: JobMaster, format: Format, prepared: Prepared) -> None:
        by_page: dict[int, list[int]] = {}
        fingerprints, pages = prepared.fingerprints
        for fingerprint, page in zip(fingerprints.tolist(), pages.tolist(), strict=True):
            by_page.setdefault(page, []).append(fingerprint)
        with self._system.ledger.write() as db:
            masters.index_pages(
                db,
                master.id,
                format,
                prepared.title,
                prepared.pages,
                by_page,
                prepared.layout.digest,
            )
