"""The bounds on a process that opens strangers' files, and the words for passing them.

This is apart from `sandbox`, which applies them, because commands load it before anything else.
"""

import os
import resource
import signal
import sys
import threading
import time
from contextlib import suppress

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36  # from <linux/prctl.h>

CRASHED = "Reading it crashed the tracer. If the file is not damaged, raise SIPMARK_MEMORY_MB."


def use_one_thread() -> None:
    """Call before NumPy loads: there is a process for each core, and its threads do not fork."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")


def limit_memory(megabytes: int) -> None:
    """Make an allocation past the limit fail. Mapped files and libraries do not count."""
    _, hard = resource.getrlimit(resource.RLIMIT_DATA)
    limit = megabytes << 20 if hard == resource.RLIM_INFINITY else min(megabytes << 20, hard)
    with suppress(ValueError):  # macOS takes no limit below what it has already reserved
        resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
    # A core file would hold the key and the passwords.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def die_with(parent: int) -> None:
    """End this process when its parent ends, even by kill -9."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if sys.platform == "linux":
        # The kernel does it even while this process is deep in C code.
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=watch, daemon=True).start()


def adopt_orphans() -> None:
    """On Linux, become the parent of descendants that lose theirs, so as to wait for them."""
    if sys.platform == "linux":
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def _prctl(option: int, value: int) -> None:
    import ctypes

    ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value))


def out_of_memory(megabytes: int) -> str:
    return f"It needs more than {megabytes} MB of memory. If it is valid, raise SIPMARK_MEMORY_MB."


def out_of_time(seconds: float) -> str:
    return f"It took more than {seconds:g} s. If it is valid, raise SIPMARK_JOB_SECONDS."


def unexpected_error(error: Exception) -> str:
    return f"sipmark had an unexpected error ({error!r:.200}). Please report it."
