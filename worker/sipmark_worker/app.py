"""A Celery process and its pool, with the one task.

A worker that keeps room for orders has two: one for all jobs, and one with a single process for
short jobs alone.

Where the platform's way is to spawn, as on macOS, no process is forked: each starts as a fresh
interpreter, imports this module, and is handed a `Setup`.
"""

import logging
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn

import billiard
from celery import Celery, bootsteps, current_app, platforms, shared_task, signals
from celery.exceptions import SecurityWarning

from sipmark.app.logs import start_logging
from sipmark.app.process_limits import die_with
from sipmark.app.sandbox import confine
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.jobs.broker import TASK, Broker, celery_app, queue_of
from sipmark.jobs.kinds import Priority
from sipmark_worker.runner import Runner

log = logging.getLogger(__name__)

_SPAWNED = f"import {__name__} as app; app.serve_spawned()"


@dataclass(frozen=True)
class Setup:
    """All that a process needs in order to be part of one worker."""

    settings: Settings
    broker_url: str
    name: str
    keeps_room: bool  # for orders; the worker of a single command has no buyers
    orders_only: bool = False  # this pool is that room


def start(setup: Setup) -> int:
    """Start a Celery process that ends with this one. Gives its id."""
    parent = os.getpid()
    if _forks():
        return os.fork() or _serve(setup, parent)
    # Through a pipe, as the settings hold passwords.
    reader, writer = os.pipe()
    command, stdin = [sys.executable, "-P", "-c", _SPAWNED], (os.POSIX_SPAWN_DUP2, reader, 0)
    # A pool that is killed leaves its semaphores to billiard, which removes them but complains.
    environment = {"PYTHONWARNINGS": "ignore:semaphore_tracker", **os.environ}
    child = os.posix_spawn(command[0], command, environment, file_actions=[stdin])
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        pickle.dump((setup, parent), pipe)
    return child


def serve_spawned() -> NoReturn:
    _serve(*pickle.load(sys.stdin.buffer))


def _forks() -> bool:
    return bool(billiard.get_start_method() == "fork")


def _serve(setup: Setup, supervisor: int) -> NoReturn:
    """Be the Celery process, until told to stop."""
    try:
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        die_with(supervisor)
        start_logging(setup.settings.log_level, setup.settings.log_format)
        _adopt_pool_log()
        # Celery warns of running as root, for the sake of pickle, which is not accepted here.
        warnings.filterwarnings("ignore", category=SecurityWarning)
        # `confine` does the same for each child, without Celery's loading a parser for C.
        platforms.set_pdeathsig = lambda name: None  # type: ignore[attr-defined]
        _build(setup).Worker(
            hostname=f"sipmark@{setup.name}",
            concurrency=1 if setup.orders_only else setup.settings.concurrency,
            queues=[*map(queue_of, [Priority.ORDER] if setup.orders_only else Priority)],
            pool_cls="prefork",
            quiet=True,
            redirect_stdouts=False,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        ).start()
    except Exception:
        log.exception("The Celery process failed")
        os._exit(1)
    finally:
        os._exit(0)


def _build(setup: Setup) -> Celery:
    settings = setup.settings
    app = celery_app(setup.broker_url)
    app.conf.update(
        # The configuration is all that reaches a spawned child.
        imports=[__name__],
        sipmark_setup=setup,
        sipmark_parent=os.getpid(),
        worker_proc_alive_timeout=60,  # a spawned child first loads its libraries
        worker_prefetch_multiplier=1,  # what is fetched ahead cannot be overtaken
        worker_disable_prefetch=setup.keeps_room,  # an order must not wait in a busy pool
        worker_enable_remote_control=False,
        worker_max_memory_per_child=settings.memory_mb * 1024 // 4,
        # The supervisor times each job. This catches a child that hangs while it holds none.
        task_time_limit=2 * settings.job_seconds + 60,
        worker_cancel_long_running_tasks_on_connection_loss=True,  # concerns only late acks
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
    )
    app.conf.broker_transport_options["queue_order_strategy"] = f"{__name__}:QueueOrder"
    app.steps["worker"].add(ReplaceChildrenPromptly)
    app.set_current()
    return app


class QueueOrder:
    """By priority, but not orders twice in a row, so that a stream of them stops no other job.

    Kombu calls these methods: with a pool's queues, before each wait, and after each message.
    """

    def __init__(self) -> None:
        self._queues: set[str] = set()
        self._orders_last = False

    def update(self, queues: Iterable[str]) -> None:
        self._queues = set(queues)

    def consume(self, _: int) -> list[str]:
        orders, *rest = map(queue_of, Priority)
        ranked = [*rest, orders] if self._orders_last else [orders, *rest]
        return [queue for queue in ranked if queue in self._queues]

    def rotate(self, last_used: str) -> str:
        self._orders_last = last_used == queue_of(Priority.ORDER)
        return last_used


class ReplaceChildrenPromptly(bootsteps.StartStopStep):
    """Left to itself, Celery may take five seconds to replace a child that died."""

    requires = ("celery.worker.components:Pool",)

    def register_with_event_loop(self, worker: Any, hub: Any) -> None:
        hub.call_repeatedly(0.2, worker.pool.maintain_pool)


def _adopt_pool_log() -> None:
    logging.getLogger("multiprocessing").handlers = logging.root.handlers[:1]


@signals.setup_logging.connect
def _keep_our_logging(**_: object) -> None:
    """With a receiver for this signal, Celery leaves logging alone."""


@signals.worker_process_init.connect
def _confine_child(**_: object) -> None:
    confine(current_app.conf["sipmark_setup"].settings, current_app.conf["sipmark_parent"])
    _adopt_pool_log()


@cache
def _runner() -> Runner:
    setup = current_app.conf["sipmark_setup"]
    system, broker = System.at(setup.settings), Broker(setup.broker_url)
    return Runner(system, broker, setup.name, keeps_room=setup.keeps_room)


@shared_task(name=TASK)
def run_jobs(jobs: list[int]) -> None:
    # systemd and `kill -- -PID` signal every process. Running jobs still get to finish.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        _runner().run([int(job) for job in jobs])
    except Exception:
        # It may still hold jobs. Once it is gone, the supervisor takes them back.
        log.exception("A worker process stops after an error", extra={"jobs": jobs})
        os._exit(1)
    if signal.SIGTERM in signal.sigpending():
        signal.sigwait({signal.SIGTERM})  # Celery has had it too, and winds down in order
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
