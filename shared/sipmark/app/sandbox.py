"""Opening strangers' files in other processes, so that a crash or a hang costs only one file.

`run_each` is for work that needs no queue. A worker has Celery's pool instead, whose processes are
held by the same `confine`, and whose ends are explained in the same words of `process_limits`.
"""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.context import ForkProcess, SpawnProcess
from typing import Any, Generic, TypeVar

from sipmark import scratch
from sipmark.app import process_limits
from sipmark.app.logs import start_logging
from sipmark.app.settings import Settings
from sipmark.errors import RefusedError, SipmarkError

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    """Why an item has no result."""

    reason: str
    over_limits: bool = False  # its process crashed, hung or ran out of memory
    refusal: RefusedError | None = None


def run_each(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    settings: Settings,
    *,
    seconds: float | None = None,
    may_fork: bool = True,
) -> Iterator[Result | Failure]:
    """Each item's result in order, from a process for each core. All three must be picklable.

    An item gets `seconds`, or else a job's time. A `SipmarkError` other than a refusal is raised
    here, since it is the ledger, store or key that is at fault. A caller that has threads or open
    connections must not fork.
    """
    waiting = iter(range(len(items)))
    busy: list[_Child[Item, Result]] = []
    done: dict[int, Result | Failure] = {}

    def assign_next(child: "_Child[Item, Result] | None") -> None:
        if (index := next(waiting, None)) is not None:
            busy.append(child := child or _Child(work, settings, may_fork))
            child.assign(index, items[index], seconds or settings.job_seconds)
        elif child:
            child.end()

    try:
        for _ in range(settings.concurrency):
            assign_next(None)
        for index in range(len(items)):
            while index not in done:
                timeout = min(child.deadline for child in busy) - time.monotonic()
                wait([child.pipe for child in busy], max(0, timeout))
                for child in [child for child in busy if child.is_due()]:
                    done[child.index] = child.collect()
                    busy.remove(child)
                    assign_next(None if child.pipe.closed else child)
            yield done.pop(index)
    finally:
        for child in busy:
            child.end()


def confine(settings: Settings, parent: int) -> None:
    """Call first in a process that will open strangers' files. Its parent keeps the time."""
    process_limits.use_one_thread()
    process_limits.die_with(parent)
    process_limits.limit_memory(settings.memory_mb)
    start_logging(settings.log_level, settings.log_format)


class _Child(Generic[Item, Result]):
    """A confined process, which works on one item at a time."""

    def __init__(self, work: Callable[[Item], Result], settings: Settings, may_fork: bool) -> None:
        # A fork is quicker, but is unsafe where the platform's own way is to spawn, as on macOS.
        forks = may_fork and multiprocessing.get_start_method() != "spawn"
        self.pipe, theirs = multiprocessing.Pipe()
        self._process = (ForkProcess if forks else SpawnProcess)(
            target=_serve, args=(work, settings, theirs, os.getpid()), daemon=True
        )
        self._process.start()
        theirs.close()

    def assign(self, index: int, item: Item, seconds: float) -> None:
        self.index, self._seconds, self.deadline = index, seconds, time.monotonic() + seconds
        self.pipe.send(item)

    def is_due(self) -> bool:
        return self.pipe.poll() or time.monotonic() > self.deadline

    def collect(self) -> Result | Failure:
        """Its answer. If it has none, it is ended."""
        reason = process_limits.out_of_time(self._seconds)
        try:
            if self.pipe.poll():
                answer: Result | Failure | SipmarkError = self.pipe.recv()
                if isinstance(answer, SipmarkError):
                    raise answer
                return answer
        except (EOFError, ConnectionError):
            reason = process_limits.CRASHED
        self.end()
        return Failure(reason, over_limits=True)

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()
        scratch.sweep()


def _serve(
    work: Callable[[Any], object], settings: Settings, pipe: "Connection[Any, Any]", parent: int
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if callable(signal.getsignal(number)):  # the parent's handler, and the parent clears up
            signal.signal(number, signal.SIG_DFL)
    os.dup2(2, 1)  # what a PDF library prints must not get among the results
    confine(settings, parent)
    with suppress(EOFError):  # the parent has ended
        while True:
            pipe.send(_answer(work, pipe.recv(), settings))


def _answer(work: Callable[[Item], object], item: Item, settings: Settings) -> object:
    try:
        return work(item)
    except RefusedError as error:
        return Failure(str(error), refusal=error)
    except SipmarkError as error:
        return error
    except MemoryError:
        return Failure(process_limits.out_of_memory(settings.memory_mb), over_limits=True)
    except Exception as error:
        return Failure(process_limits.unexpected_error(error))
