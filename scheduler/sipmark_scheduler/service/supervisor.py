"""The one place where background tasks get their threads, and wait out failures.

A task is a generator. It does a round of work, yields how many seconds to pause, and goes on; it
returns if it has nothing to do. It handles no outage: when it fails, it is started again from its
first line. When the service stops it is closed, so its `with` blocks clean up.
"""

import logging
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.retry import back_off

log = logging.getLogger(__name__)

Rounds = Generator[float, None, None]

STOP_SECONDS = 5  # for all tasks together: half of what Docker allows before it kills
_FIRST_PAUSE = 0.1  # most outages are a restart or a lock, and pass at once
_MOST_PAUSE_IN_OUTAGE = 2  # work goes on within this time of a server's return
_MOST_PAUSE_AFTER_BUG = 5  # longer, as each failure logs a traceback
_FAILURES_PER_WARNING = 30  # about one a minute in a long outage


@dataclass(frozen=True)
class Task:
    name: str
    # One with a loop of its own, like the HTTP server, returns None once `stopping` is set.
    work: Callable[[], Rounds | None]
    vital: bool = False  # any error but an outage stops the service, which is useless without it
    quiet: bool = False  # its outages are also the dispatcher's, which reports them
    at_end: Callable[[], None] = lambda: None


class Supervisor:
    def __init__(self, on_failure: Callable[[], None] = lambda: None) -> None:
        self.stopping = threading.Event()
        self.failure: Exception | None = None  # the first that stopped the service
        self._on_failure = on_failure
        self._threads: list[threading.Thread] = []

    def start(self, *tasks: Task) -> None:
        for task in tasks:
            thread = threading.Thread(target=self._run, args=[task], name=task.name, daemon=True)
            thread.start()
            self._threads.append(thread)

    def fail(self, error: Exception) -> None:
        """Stop every task, and keep the error for whoever waits for the service."""
        self.failure = self.failure or error
        self.stopping.set()
        self._on_failure()

    def join(self) -> None:
        """Once `stopping` is set, give the tasks time to end their rounds."""
        deadline = time.monotonic() + STOP_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _run(self, task: Task) -> None:
        failures = 0
        while not self.stopping.is_set():
            try:
                if rounds := task.work():
                    with closing(rounds):
                        for pause in rounds:
                            failures = 0
                            if self.stopping.wait(pause):
                                break
                break
            except Exception as error:
                self.stopping.wait(self._pause_after(error, task, failures))
                failures += 1
        task.at_end()

    def _pause_after(self, error: Exception, task: Task, failures: int) -> float:
        """Report the error, and say how long to wait. `failures` came before it in a row."""
        if isinstance(error, UnavailableError):
            if failures % _FAILURES_PER_WARNING == 0 and not (task.quiet or self.stopping.is_set()):
                # Commands run vital tasks too, and a task's name means nothing to their users.
                fields = {} if task.vital else {"task": task.name}
                log.warning("%s Waiting for it.", error, extra=fields)
            return back_off(failures, _FIRST_PAUSE, _MOST_PAUSE_IN_OUTAGE)
        if task.vital or isinstance(error, UsageError):  # a wrong setting must be noticed
            self.fail(error)
            return 0
        message = "A periodic task failed, and will be restarted"
        log.error(message, exc_info=error, extra={"task": task.name})
        return back_off(failures, _FIRST_PAUSE, _MOST_PAUSE_AFTER_BUG)
