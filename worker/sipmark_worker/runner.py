"""One message in a worker process: claim its jobs, run them, record the outcomes."""

import logging
import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from sipmark.app.process_limits import out_of_memory, unexpected_error
from sipmark.app.system import System
from sipmark.errors import RefusedError, SipmarkError, UnavailableError
from sipmark.jobs.broker import Broker
from sipmark.jobs.kinds import Kind, Outcome, Status, refusal_of
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import cases
from sipmark.ledger.queue import dispatching, leases
from sipmark.ledger.queue.leases import Lease, Turn
from sipmark.ledger.values import now
from sipmark.storage import disk
from sipmark.storage.places import discard_drafts
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.audit import audit_copy, audit_master
from sipmark_worker.jobs.embed import embed
from sipmark_worker.jobs.extract import trace_files
from sipmark_worker.jobs.on_demand import prepare_master, remake_copy

log = logging.getLogger(__name__)

# After this long the rest of a bundle is handed back, so that idle workers and orders get a turn.
_BUNDLE_SECONDS = 2


_HANDLERS: dict[str, Callable[[WorkerContext, Lease], Outcome]] = {
    Kind.EMBED: embed,
    Kind.EXTRACT: trace_files,
    Kind.AUDIT_COPY: audit_copy,
    Kind.AUDIT_MASTER: audit_master,
    Kind.PREPARE: prepare_master,
    Kind.REMAKE: remake_copy,
}


class Runner:
    def __init__(self, system: System, broker: Broker, worker: str) -> None:
        self._system, self._broker, self._worker = system, broker, worker
        self._context = WorkerContext(system)

    def run(self, jobs: Sequence[int]) -> None:
        if not (claimed := retry_outages(lambda: self._claim(jobs))):
            return
        self._context.start_bundle()
        deadline = time.monotonic() + min(_BUNDLE_SECONDS, self._system.settings.job_seconds / 10)
        turns: list[Turn] = []
        for lease in claimed:
            turns.append(self._run_job(lease))
            if time.monotonic() > deadline:
                break
        turns = self._made_durable(turns)
        retry_outages(lambda: self._record(turns, claimed[len(turns) :]))
        self._broker.announce()

    def _claim(self, jobs: Sequence[int]) -> list[Lease]:
        seconds = self._system.settings.lease_seconds
        with self._system.ledger.write() as db:
            return leases.claim(db, jobs, self._worker, os.getpid(), seconds)

    def _run_job(self, lease: Lease) -> Turn:
        started_at, start = now(), time.perf_counter()
        try:
            outcome = _HANDLERS[lease.kind](self._context, lease)
        except Exception as error:
            outcome = self._outcome_of(error, lease)
        return Turn(lease, outcome, started_at, time.perf_counter() - start)

    def _outcome_of(self, error: Exception, lease: Lease) -> Outcome:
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
                place = lease.output or error.filename
                return Outcome(Status.FAILED, f"Cannot write {place}: {cause}. {remedy}")
            case UnicodeEncodeError(encoding=encoding) if sys.getfilesystemencoding() != "utf-8":
                cause = f"The worker's locale ({encoding}) cannot encode {error.object}"
                return Outcome(Status.FAILED, f"{cause}. Set PYTHONUTF8=1, then `sipmark retry`.")
        log.info("A job failed with an unexpected error", exc_info=error, extra={"job": lease.job})
        return Outcome(Status.FAILED, unexpected_error(error))

    def _made_durable(self, turns: list[Turn]) -> list[Turn]:
        folders, self._context.unsynced = self._context.unsynced, set()
        try:
            disk.sync(folders)
        except OSError as error:
            return [
                replace(t, outcome=self._outcome_of(error, t.lease)) if t.outcome.made else t
                for t in turns
            ]
        return turns

    def _record(self, turns: Sequence[Turn], unstarted: Sequence[Lease]) -> None:
        with self._system.ledger.write() as db:
            counted = leases.finish(db, turns)
            cases.record(db, counted)
            leases.hand_back(db, unstarted)
            closed = dispatching.finish(db, counted)
        for output, job, claims in closed:
            discard_drafts(output, job, claims, self._system.store.cache)
        for turn in turns if log.isEnabledFor(logging.INFO) else ():
            lease, outcome = turn.lease, turn.outcome
            fields = {"job": lease.job, "batch": lease.batch, "kind": lease.kind}
            if turn in counted:
                fields |= {"status": outcome.status, "ms": round(turn.seconds * 1000)}
                log.info("Job done", extra=fields)
            else:
                log.info("Job was taken over by another worker", extra=fields)
