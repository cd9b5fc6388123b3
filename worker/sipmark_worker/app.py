"""The Celery application, with its one task."""

import logging
import os
import signal
import warnings
from typing import Any

from celery import Celery, bootsteps, signals
from celery.exceptions import SecurityWarning

from sipmark.installation.system import System
from sipmark.jobs.broker import TASK, Broker, celery_app
from sipmark.runtime.process_limits import die_with, limit_memory
from sipmark_worker.runner import Runner

log = logging.getLogger(__name__)


class ReplaceChildrenPromptly(bootsteps.StartStopStep):
    """Left to itself, Celery may take five seconds to replace a child that died."""

    requires = ("celery.worker.components:Pool",)

    def register_with_event_loop(self, worker: Any, hub: Any) -> None:
        hub.call_repeatedly(0.2, worker.pool.maintain_pool)


def build(system: System, broker_url: str, name: str) -> Celery:
    settings = system.settings
    app = celery_app(broker_url)
    app.conf.update(
        worker_prefetch_multiplier=1,  # what is fetched ahead cannot be overtaken
        worker_enable_remote_control=False,
        worker_max_memory_per_child=settings.memory_mb * 1024 // 4,
        # The supervisor times each job. This catches a child that hangs while it holds none.
        task_time_limit=2 * settings.job_seconds + 60,
        worker_cancel_long_running_tasks_on_connection_loss=True,  # concerns only late acks
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
    )
    app.steps["worker"].add(ReplaceChildrenPromptly)
    runner = Runner(system, Broker(broker_url), name)

    @app.task(name=TASK, shared=False)
    def run_jobs(jobs: list[int]) -> None:
        # systemd and `kill -- -PID` signal every process. Running jobs still get to finish.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        try:
            runner.run([int(job) for job in jobs])
        except Exception:
            # It may still hold jobs. Once it is gone, the supervisor takes them back.
            log.exception("A worker process stops after an error", extra={"jobs": jobs})
            os._exit(1)
        if signal.SIGTERM in signal.sigpending():
            signal.sigwait({signal.SIGTERM})  # Celery has had it too, and winds down in order
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    return app


def serve(app: Celery, system: System, name: str) -> None:
    """Be the Celery process, until told to stop."""
    parent = os.getpid()

    def confine(**_: object) -> None:
        die_with(parent)
        limit_memory(system.settings.memory_mb)

    signals.worker_process_init.connect(confine, weak=False)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # keep ours
    logging.getLogger("multiprocessing").addHandler(logging.root.handlers[0])  # the pool's log
    app.set_current()
    # Celery warns of running as root, for the sake of pickle, which is not accepted here.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    app.Worker(
        hostname=f"sipmark@{name}",
        concurrency=system.settings.concurrency,
        pool_cls="prefork",
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    ).start()
