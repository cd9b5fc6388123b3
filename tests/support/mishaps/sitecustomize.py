"""Rehearses what a hostile document might do inside a PDF library.

With this folder on PYTHONPATH, a file that ends in one of the words below does that to the
process that prepares or traces it.
"""

import ctypes
import importlib
import os
import signal

MISHAPS = {
    b"%crash": lambda: os.kill(os.getpid(), signal.SIGSEGV),
    # In C and holding the interpreter's lock, where no Python handler or thread can run.
    b"%hang": lambda: ctypes.PyDLL(None).sleep(3600),
    b"%hog": lambda: bytes(8 << 30),
}


def rehearse(module_name, name):
    module = importlib.import_module(module_name)
    real = getattr(module, name)

    def rehearsed(files, *more, **named):
        content = (files[0] if isinstance(files, list) else files).read_bytes()
        for word, mishap in MISHAPS.items():
            if content.endswith(word):
                mishap()
        return real(files, *more, **named)

    setattr(module, name, rehearsed)


os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
rehearse("sipmark.marking", "prepare")
rehearse("sipmark.tracing.pipeline", "trace")
