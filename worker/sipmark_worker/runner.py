"""One message in a worker process: claim its jobs, run them, record the outcomes."""

import logging
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace

from sipmark.app.process_limits import out_of_memory, unexpected_error
from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.broker import Broker
from sipmark.jobs.kinds import Outcome, Result, copy_in, refusal_of
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import cases, found_files
from sipmark.ledger.queue import leases, preparations
from sipmark.ledger.queue.leases import JobRun, Lease
from sipmark.ledger.values import now
from sipmark.records import Status
from sipmark.storage import disk
from sipmark.storage.places import discard_drafts
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs import HANDLERS
from sipmark_worker.preparing import PostponedError, PreparationLock

log = logging.getLogger(__name__)

# After this long the rest of a bundle is handed back, so that idle workers and orders get a turn.
# Chosen, not measured: it is how long an order may have to wait behind short jobs.
_BUNDLE_SECONDS = 2


class Runner:
    def __init__(
        self, system: System, broker: Broker, worker: str, *, keeps_room: bool = False
    ) -> None:
        self._system, self._broker, self._worker = system, broker, worker
        lock = PreparationLock(system.ledger, keeps_room, broker.announce)
        self._context = WorkerContext(system, lock)

    def run(self, jobs: Sequence[int]) -> None:
        if not (claimed := retry_outages(lambda: self._claim(jobs))):
            return
        self._context.start_bundle()
        deadline = time.monotonic() + min(_BUNDLE_SECONDS, self._system.settings.job_seconds / 10)
        runs: list[JobRun] = []
        postponed: list[Lease[object]] = []
        for lease in claimed:
            try:
                runs.append(self._run_job(lease))
            except PostponedError:
                postponed.append(lease)
            if time.monotonic() > deadline:
                break
        runs, unstarted = self._made_durable(runs), claimed[len(runs) + len(postponed) :]
        retry_outages(lambda: self._record(runs, postponed, unstarted))
        self._broker.announce()

    def _claim(self, jobs: Sequence[int]) -> list[Lease[object]]:
        seconds = self._system.settings.lease_seconds
        with self._system.ledger.write() as db:
            return leases.claim(db, jobs, self._worker, os.getpid(), seconds)

    def _run_job(self, lease: Lease[object]) -> JobRun:
        started_at, start = now(), time.perf_counter()
        try:
            if lease.request is None:
                cause = f"This release cannot tell what the {lease.kind} job asks"
                raise SipmarkError(cause, "Upgrade the workers, then run `sipmark retry`.")
            outcome = HANDLERS[lease.kind](self._context, lease)
        except PostponedError:
            raise
        except Exception as error:
            outcome = self._outcome_of(error, lease)
        return JobRun(lease, outcome, started_at, time.perf_counter() - start)

    def _outcome_of(self, error: Exception, lease: Lease[object]) -> Outcome[Result]:
        """Only an outage is tried again unasked. A full disk needs a person, who is told."""
        settings = self._system.settings
        match error:
            case RefusedError():
                return refusal_of(error)
            case MemoryError():
                return Outcome(Status.REFUSED, out_of_memory(settings.memory_mb))
            case UnavailableError() if lease.outages < settings.outage_retries:
                log.warning("%s It will be tried again.", error, extra={"job": lease.job})
                return Outcome(Status.QUEUED, str(error))
            case SipmarkError():
                return Outcome(Status.FAILED, str(error))
            case OSError(strerror=str(cause)):
                remedy = "Check the disk space and permissions, then run `sipmark retry`."
                copy = copy_in(lease.request)
                place = (copy and copy.output) or error.filename
                return Outcome(Status.FAILED, f"Cannot write {place}: {cause}. {remedy}")
            case UnicodeEncodeError(encoding=encoding) if sys.getfilesystemencoding() != "utf-8":
                cause = f"The worker's locale ({encoding}) cannot encode {error.object}"
                return Outcome(Status.FAILED, f"{cause}. Set PYTHONUTF8=1, then `sipmark retry`.")
        log.info("A job failed with an unexpected error", exc_info=error, extra={"job": lease.job})
        return Outcome(Status.FAILED, unexpected_error(error))

    def _made_durable(self, runs: list[JobRun]) -> list[JobRun]:
        folders, self._context.unsynced = self._context.unsynced, set()
        try:
            disk.sync(folders)
        except OSError as error:
            return [
                replace(t, outcome=self._outcome_of(error, t.lease)) if t.outcome.made else t
                for t in runs
            ]
        return runs

    def _record(
        self,
        runs: Sequence[JobRun],
        postponed: Sequence[Lease[object]],
        unstarted: Sequence[Lease[object]],
    ) -> None:
        with self._system.ledger.write() as db:
            counted = leases.finish(db, runs)
            found_files.remember(db, counted)
            cases.record_leaks(db, counted)
            preparations.postpone(db, postponed)
            leases.hand_back(db, unstarted)
            closed = leases.close_duplicates(db, counted)
        for output, job, claims in closed:
            discard_drafts(output, job, claims, self._system.store.cache)
        for run in runs if log.isEnabledFor(logging.INFO) else ():
            lease, outcome = run.lease, run.outcome
            fields = {"job": lease.job, "batch": lease.batch, "kind": lease.kind}
            if run in counted:
                fields |= {"status": outcome.status, "ms": round(run.seconds * 1000)}
                log.info("Job done", extra=fields)
            else:
                log.info("Job was taken over by another worker", extra=fields)
