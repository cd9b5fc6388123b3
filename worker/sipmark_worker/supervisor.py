"""The process above Celery: it restarts Celery, renews leases, trims the cache, stops cleanly."""

import logging
import os
import secrets
import select
import signal
import socket
import sys
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from sipmark.app.process_limits import adopt_orphans, out_of_time
from sipmark.app.system import System, recover
from sipmark.errors import UnavailableError
from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.retry import back_off
from sipmark.ledger.queue import dispatching
from sipmark.storage import disk, places
from sipmark_worker import app

log = logging.getLogger(__name__)

_DIED = "Its worker process died at each attempt. Check the document, or raise SIPMARK_MEMORY_MB."
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_TRIM_SECONDS = 60  # trimming lists the whole cache, so it is not done at each beat
_IDLE_EXIT_SECONDS = 3  # how long Celery may take to stop once it holds no job; chosen by judgement


@dataclass
class _Pool:
    """A Celery process, or the wait before its next start."""

    setup: app.Setup
    pid: int | None = None
    started: float = 0
    restart_at: float = 0
    quick_deaths: int = 0


class Supervisor:
    """It has one thread and has loaded everything, so a new Celery process can be a quick fork."""

    def __init__(
        self, system: System, broker_url: str, *, embedded: bool, keeps_room: bool
    ) -> None:
        self._system = system
        self._name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        setup = app.Setup(system.settings, broker_url, self._name, keeps_room)
        self._pools = [_Pool(setup)]
        if keeps_room:
            self._pools.append(_Pool(replace(setup, orders_only=True)))
        self._heartbeat = Heartbeat(system, self._name)
        self._parent_pipe = [sys.stdin.fileno()] if embedded else []
        self._trim_at = 0.0
        self._stop_requests = 0

    def run(self) -> None:
        adopt_orphans()
        _ = CURRENT_FORMAT.methods  # loaded once for all processes, and not by a buyer's order
        self._wakeup, wakeup_writer = os.pipe()
        os.set_blocking(wakeup_writer, False)
        signal.set_wakeup_fd(wakeup_writer)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in _STOP_SIGNALS:
            signal.signal(number, self._on_stop_signal)
        log.info("Worker started", extra={"worker": self._name})
        while not self._stop_requests:
            for pool in self._pools:
                if pool.pid is None and time.monotonic() >= pool.restart_at:
                    self._start(pool)
            self._wait()
        self._drain()
        for pid in self._running():
            os.kill(pid, signal.SIGKILL)
        # Celery's children die with it, and must not write once their drafts are cleared away.
        with suppress(ChildProcessError):
            while os.wait():
                pass
        with suppress(UnavailableError):
            self._heartbeat.release_jobs()
        self._system.sweep()
        log.info("Worker stopped", extra={"worker": self._name})

    def _on_stop_signal(self, *_: object) -> None:
        self._stop_requests += 1

    def _running(self) -> list[int]:
        return [pool.pid for pool in self._pools if pool.pid is not None]

    def _drain(self) -> None:
        """Let running jobs finish. A second signal, or a closed stdin, does not wait for them."""
        if self._running() and self._stop_requests == 1:
            log.info("Finishing the running jobs; signal again to stop at once")
            for pid in self._running():
                os.kill(pid, signal.SIGTERM)
        busy_at = time.monotonic()
        while self._running() and self._stop_requests == 1:
            self._wait()
            if self._heartbeat.busy:
                busy_at = time.monotonic()
            elif time.monotonic() - busy_at > _IDLE_EXIT_SECONDS:
                return  # Celery can hang on its way out while the broker is down

    def _wait(self) -> None:
        watched = [self._wakeup, *self._parent_pipe]
        ready, _, _ = select.select(watched, [], [], self._heartbeat.interval)
        if self._wakeup in ready:
            os.read(self._wakeup, 512)
        if any(pipe in ready for pipe in self._parent_pipe):
            self._stop_requests = 2
            return
        self._reap()
        self._heartbeat.beat()
        if time.monotonic() > self._trim_at:
            self._trim_at = time.monotonic() + _TRIM_SECONDS
            _trim_cache(self._system)

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                for pool in self._pools:
                    if pool.pid == ended[0]:
                        self._on_ended(pool, ended[1])

    def _on_ended(self, pool: _Pool, status: int) -> None:
        pool.pid = None
        if not self._stop_requests:
            code = os.waitstatus_to_exitcode(status)
            log.warning("The Celery process ended, and will be restarted", extra={"code": code})
            pool.quick_deaths = pool.quick_deaths + 1 if time.monotonic() - pool.started < 5 else 0
            pool.restart_at = time.monotonic() + back_off(pool.quick_deaths, 0.05, 10) - 0.1

    def _start(self, pool: _Pool) -> None:
        self._system.ledger.close()
        pool.started, pool.pid = time.monotonic(), app.start(pool.setup)


class Heartbeat:
    """Watches the processes that hold jobs. A thread beside a job would starve inside C code."""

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

    def _held(self) -> list[dispatching.Running]:
        with self._system.ledger.read() as db:
            return dispatching.held_by(db, self._worker)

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
                dispatching.renew(db, self._worker, living, settings.lease_seconds)
            self._renewed = now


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


def _trim_cache(system: System) -> None:
    """Remove what was used longest ago, and the drafts of processes that were killed."""
    settings, store = system.settings, system.store
    # No job outlasts its time limit, so a file untouched for that long is in nobody's hands.
    out_of_use = time.time() - 2 * settings.job_seconds
    files = _files(store.cache)
    excess = sum(size for _, size, _ in files) - (settings.cache_mb << 20)
    for used, size, path in sorted(files):
        # A stencil that is removed while wanted is simply made again.
        spare = used < out_of_use or path.suffix == ".stencil"
        if spare and (excess > 0 or path.suffix == ".part"):
            disk.discard(path)
            excess -= size
    if not places.is_remote(store.root):
        for used, _, path in _files(Path(store.root, "incoming")):
            if used < out_of_use:
                disk.discard(path)


def _files(folder: Path) -> list[tuple[float, int, Path]]:
    files = places.dated_files(str(folder))
    return [(used, size, Path(path)) for used, size, path in files]
