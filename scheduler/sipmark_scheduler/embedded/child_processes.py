"""Child processes that read a pipe which only the command holds, and so end when it does."""

import atexit
import json
import subprocess
import sys
from contextlib import suppress

Tethered = subprocess.Popen[bytes]

# -P: a numpy.py in the folder where the user happens to stand is not to be imported.
WORKER = [sys.executable, "-P", "-m", "sipmark_worker"]

_ahead: list[Tethered] = []


def start(command: list[str], *, quiet: bool = False) -> Tethered:
    return subprocess.Popen(
        command,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL if quiet else None,
        start_new_session=True,  # Ctrl-C is the command's to handle
    )


def stop(process: Tethered | None) -> None:
    if process and process.stdin:
        process.stdin.close()
        process.wait()


def start_worker_ahead() -> None:
    """Let a worker load its libraries while the command is still reading its options."""
    _ahead.append(start([*WORKER, "--tethered"]))
    atexit.register(_dismiss_unused)


def start_worker(settings: dict[str, str]) -> Tethered:
    """A worker, which reads these environment variables from its pipe once it has loaded."""
    worker = _ahead.pop() if _ahead else start([*WORKER, "--tethered"])
    assert worker.stdin is not None
    with suppress(BrokenPipeError):  # it has died already, which its keeper will notice
        worker.stdin.write(json.dumps(settings).encode() + b"\n")
    return worker


def _dismiss_unused() -> None:
    for worker in _ahead:
        worker.kill()
        stop(worker)
