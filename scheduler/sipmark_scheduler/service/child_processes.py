"""Child processes that read a pipe which only the command holds, and so end when it does.

This is apart from `servers` so that a command can start its worker before it loads anything else.
"""

import atexit
import json
import subprocess
import sys
from contextlib import suppress

ChildProcess = subprocess.Popen[bytes]

# -P: a numpy.py in the folder where the user happens to stand is not to be imported.
WORKER = [sys.executable, "-P", "-m", "sipmark_worker"]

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
    """Let a worker load its libraries while the command is still reading its options."""
    _prestarted.append(start([*WORKER, "--embedded"]))
    atexit.register(_stop_unused)


def start_worker(settings: dict[str, str]) -> ChildProcess:
    """A worker, which reads these environment variables from its pipe once it has loaded."""
    worker = _prestarted.pop() if _prestarted else start([*WORKER, "--embedded"])
    assert worker.stdin is not None
    with suppress(BrokenPipeError):  # it has died already, which the stack will notice
        worker.stdin.write(json.dumps(settings).encode() + b"\n")
    return worker


def _stop_unused() -> None:
    for worker in _prestarted:
        worker.kill()
        stop(worker)
