"""Tracing on this machine, with no queue: a process for each core, under hard limits."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from sipmark.app.logs import start_logging
from sipmark.app.process_limits import (
    die_with,
    limit_memory,
    out_of_memory,
    out_of_time,
    unexpected_error,
)
from sipmark.app.settings import Settings
from sipmark.app.traces import Extraction
from sipmark.errors import RefusedError, SipmarkError
from sipmark.jobs.kinds import Status

# It must be picklable, as a process may be spawned.
Trace = Callable[[Sequence[str]], Extraction]

_CRASHED = "Reading it crashed the tracer. If the file is not damaged, raise SIPMARK_MEMORY_MB."


@dataclass
class _Tracer:
    process: BaseProcess
    pipe: "Connection[Sequence[str], Extraction | SipmarkError]"
    leak: int = 0
    deadline: float = 0

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def trace_each(
    leaks: Sequence[Sequence[str]],
    trace: Trace,
    settings: Settings,
) -> Iterator[Extraction]:
    """The verdicts, in the order of the leaks. A file that crashes or hangs costs only its own."""
    waiting = iter(range(len(leaks)))
    busy: list[_Tracer] = []
    done: dict[int, Extraction] = {}

    def assign_next(tracer: _Tracer | None) -> None:
        if (leak := next(waiting, None)) is not None:
            busy.append(tracer := tracer or _start(trace, settings))
            tracer.leak, tracer.deadline = leak, time.monotonic() + settings.job_seconds
            tracer.pipe.send(leaks[leak])
        elif tracer:
            tracer.end()

    try:
        for _ in range(settings.concurrency):
            assign_next(None)
        for leak in range(len(leaks)):
            while leak not in done:
                timeout = min(tracer.deadline for tracer in busy) - time.monotonic()
                wait([tracer.pipe for tracer in busy], max(0, timeout))
                for tracer in [t for t in busy if t.pipe.poll() or time.monotonic() > t.deadline]:
                    done[tracer.leak], usable = _collect(tracer, settings)
                    busy.remove(tracer)
                    assign_next(tracer if usable else None)
            yield done.pop(leak)
    finally:
        for tracer in busy:
            tracer.end()


def _collect(tracer: _Tracer, settings: Settings) -> tuple[Extraction, bool]:
    """A tracer's answer, and whether it can take another leak."""
    reason = out_of_time(settings.job_seconds)
    try:
        if tracer.pipe.poll():
            if isinstance(answer := tracer.pipe.recv(), SipmarkError):
                raise answer
            return answer, True
    except (EOFError, ConnectionError):
        reason = _CRASHED
    tracer.end()
    return Extraction(Status.ERROR, reason), False


def _start(trace: Trace, settings: Settings) -> _Tracer:
    """A fork is quicker, but is unsafe where the platform's own way is to spawn, as on macOS."""
    spawns = multiprocessing.get_start_method() == "spawn"
    kind = multiprocessing.context.SpawnProcess if spawns else multiprocessing.context.ForkProcess
    ours, theirs = multiprocessing.Pipe()
    process = kind(target=_serve, args=(trace, settings, theirs, os.getpid()), daemon=True)
    process.start()
    theirs.close()
    return _Tracer(process, ours)


def _serve(
    trace: Trace,
    settings: Settings,
    pipe: "Connection[Extraction | SipmarkError, Sequence[str]]",
    parent: int,
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a PDF library prints must not get among the results
    die_with(parent)
    limit_memory(settings.memory_mb)
    start_logging(settings.log_level, settings.log_format)
    with suppress(EOFError):  # the command has ended
        while True:
            pipe.send(_answer(trace, pipe.recv(), settings))


def _answer(trace: Trace, leak: Sequence[str], settings: Settings) -> Extraction | SipmarkError:
    try:
        return trace(leak)
    except RefusedError as error:
        return Extraction(Status.ERROR, str(error))
    except SipmarkError as error:
        return error  # the ledger, store or key is at fault, so the command ends
    except MemoryError:
        return Extraction(Status.ERROR, out_of_memory(settings.memory_mb))
    except Exception as error:
        return Extraction(Status.ERROR, unexpected_error(error))
