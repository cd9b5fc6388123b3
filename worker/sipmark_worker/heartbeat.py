"""Watching the processes that hold jobs.

This runs in the supervisor, since a thread beside the job would starve inside C code.
"""

import logging
import os
import signal
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Literal

from sipmark.errors import UnavailableError
from sipmark.installation.lost_jobs import recover
from sipmark.installation.system import System
from sipmark.ledger.queue import recovery
from sipmark.runtime.process_limits import out_of_time

log = logging.getLogger(__name__)

_DIED = "Its worker process died at each attempt. Check the document, or raise SIPMARK_MEMORY_MB."


def _process_state(pid: int) -> Literal["alive", "frozen", "dead"]:
    try:
        if os.getpgid(pid) != os.getpgrp():
            return "dead"  # the id has passed to a stranger
        state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
    except (ProcessLookupError, PermissionError):
        return "dead"
    except FileNotFoundError:
        return "alive"  # a system without /proc, where only the time limit finds a frozen one
    return "dead" if state in b"ZX" else "frozen" if state == b"T" else "alive"


class Heartbeat:
    def __init__(self, system: System, worker: str) -> None:
        self._system, self._worker = system, worker
        self.interval = min(0.25, system.settings.lease_seconds / 5)
        self.busy = False
        self._ages: dict[tuple[int, int], float] = {}  # seconds, by job and claim
        self._beaten = self._renewed = time.monotonic()
        self._in_outage = False

    def beat(self) -> None:
        """Renew living processes' leases, kill those over time, and take back the dead's jobs."""
        try:
            self._beat()
            self._in_outage = False
        except UnavailableError as error:
            if not self._in_outage:
                log.warning("%s Waiting until it is available.", error)
            self._in_outage = True

    def release_jobs(self) -> None:
        """Give back whatever is still held, without counting it as a failed attempt."""
        recover(self._system, self._held(), None)

    def _held(self) -> list[recovery.Running]:
        with self._system.ledger.read() as db:
            return recovery.held_by(db, self._worker)

    def _beat(self) -> None:
        settings, now = self._system.settings, time.monotonic()
        # Time in which this process was frozen, or the ledger away, is not held against a job.
        step, self._beaten = min(now - self._beaten, 1), now
        held = self._held()
        self.busy = bool(held)
        self._ages = {job[:2]: self._ages.get(job[:2], -step) + step for job in held}
        by_process = defaultdict(list)
        for job in held:
            by_process[job.pid].append(job)
        living = []
        for pid, jobs in by_process.items():
            if (state := _process_state(pid)) == "dead":
                recover(self._system, jobs, _DIED)
            elif self._ages[jobs[0][:2]] > settings.job_seconds:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                # A job that had the whole time to itself would fare no better a second time.
                recover(self._system, jobs, out_of_time(settings.job_seconds), final=len(jobs) == 1)
            elif state == "alive":
                living += [job.job for job in jobs]
        if living and now - self._renewed > settings.lease_seconds / 4:
            with self._system.ledger.write() as db:
                recovery.renew(db, self._worker, living, settings.lease_seconds)
            self._renewed = now
