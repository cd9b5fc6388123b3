"""What `sipmark scheduler` does besides dispatch.

Each module here that has a function `run(stack: Stack) -> None` gets a thread. The function
works until `stack.stopping` is set, or returns at once if it has nothing to do. If it fails it
is called again, so it need not handle outages. Several schedulers may run it at the same time.
"""

import importlib
import logging
import pkgutil
import time
from collections.abc import Callable
from functools import partial

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.retry import back_off
from sipmark_scheduler.embedded.stack import Stack

log = logging.getLogger(__name__)


def start_periodic_tasks(stack: Stack) -> None:
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        if hasattr(module, "run"):
            stack.start(found.name, partial(_keep_up, stack, found.name, module.run))


def _keep_up(stack: Stack, name: str, duty: Callable[[Stack], None]) -> None:
    failures = 0
    while not stack.stopping.is_set():
        started = time.monotonic()
        try:
            duty(stack)
            return
        except UsageError:
            raise  # a wrong setting stops the scheduler, so that someone notices
        except UnavailableError as error:
            log.warning("%s Waiting for it.", error, extra={"duty": name})
        except Exception:
            log.exception("A duty failed, and will be taken up again", extra={"duty": name})
        failures = failures + 1 if time.monotonic() - started < 30 else 0
        stack.stopping.wait(back_off(failures, first=0.1, most=5))
