"""Child processes that read a pipe which only the command holds, and so end when it does.

This is apart from `servers` so that a command can start its worker before it loads anything else.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

# -P: a numpy.py in the folder where the user happens to stand is not to be imported.
WORKER = [sys.executable, "-P", "-m", "sipmark_worker"]

# What a command and its worker both load. That is two thirds of what either loads.
_LOADED_BY_BOTH = (
    "sipmark.app.system",
    "sipmark.jobs.broker",
    "sipmark.ledger.queue.results",
    "sqlalchemy.dialects.sqlite",
    "celery.app.amqp",
    "celery.app.base",
    "kombu.transport.redis",
)


class _ForkedWorker:
    """A worker that begins with the modules of this process. It is used as a `Popen` is."""

    def __init__(self) -> None:
        reader, writer = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            os.close(writer)
            _become_worker(reader)
        os.close(reader)
        self.stdin = os.fdopen(writer, "wb", buffering=0)
        self._code: int | None = None

    def poll(self) -> int | None:
        return self.wait(os.WNOHANG)

    def wait(self, options: int = 0) -> int | None:
        if self._code is None:
            try:
                ended, status = os.waitpid(self.pid, options)
                self._code = os.waitstatus_to_exitcode(status) if ended else None
            except ChildProcessError:  # whoever started the command has it ignore SIGCHLD
                self._code = 0
        return self._code

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)


def _become_worker(stdin: int) -> NoReturn:
    """In the surroundings that `start` gives to the command `WORKER`."""
    try:
        os.setsid()
        os.dup2(stdin, 0)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.stdin = open(0, closefd=False)  # noqa: SIM115 (the command's may be closed)
        sys.path, sys.argv = sys.path[not sys.flags.safe_path :], [WORKER[-1], "--embedded"]
        runpy.run_module(WORKER[-1], run_name="__main__")
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


ChildProcess = subprocess.Popen[bytes] | _ForkedWorker

_prestarted: list[ChildProcess] = []


def start(command: list[str], *, quiet: bool = False) -> ChildProcess:
    return subprocess.Popen(
        command,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL if quiet else None,
        start_new_session=True,  # Ctrl-C is the command's to handle
    )


def stop(process: ChildProcess | None) -> None:
    if process and process.stdin:
        process.stdin.close()
        process.wait()


def prestart_worker() -> None:
    """Let a worker load its libraries while the command is still reading its options.

    Call it before there is any thread or connection. Where forking is safe, what both need is
    loaded once.
    """
    if sys.platform == "linux" and hasattr(os, "fork"):
        gc.disable()
        for module in _LOADED_BY_BOTH:
            importlib.import_module(module)
        gc.freeze()  # a search for garbage would make each process copy all that memory
        gc.enable()
        _prestarted.append(_ForkedWorker())
    else:
        _prestarted.append(start([*WORKER, "--embedded"]))
    atexit.register(_stop_unused)


def start_worker(settings: dict[str, str], *, keeps_room: bool) -> ChildProcess:
    """A worker, which reads these environment variables from its pipe once it has loaded."""
    worker = _prestarted.pop() if _prestarted else start([*WORKER, "--embedded"])
    assert worker.stdin is not None
    with suppress(BrokenPipeError):  # it has died already, which the stack will notice
        worker.stdin.write(json.dumps([settings, keeps_room]).encode() + b"\n")
    return worker


def _stop_unused() -> None:
    for worker in _prestarted:
        worker.send_signal(signal.SIGKILL)
        stop(worker)
