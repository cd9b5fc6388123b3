"""Retrying with back-off during an outage."""

import logging
import math
import random
import time
from collections.abc import Callable
from typing import TypeVar

from sipmark.errors import UnavailableError

log = logging.getLogger(__name__)
T = TypeVar("T")

# How long a service waits at its start for servers, which may be starting just then too.
START_SECONDS = 20


def back_off(tries: int, first: float, most: float) -> float:
    """Seconds to wait after so many failures, spread so that many waiters do not come at once."""
    return min(most, first * 2.0 ** min(tries, 30)) * random.uniform(0.75, 1.0)


def retry_outages(action: Callable[[], T], seconds: float = math.inf) -> T:
    """Repeat an action that is safe to repeat, for as long as what it needs is unavailable."""
    tries, deadline = 0, time.monotonic() + seconds
    while True:
        try:
            return action()
        except UnavailableError as error:
            if time.monotonic() >= deadline:
                raise
            if tries % 30 == 0:
                log.warning("%s Waiting until it is available.", error)
            time.sleep(back_off(tries, first=0.1, most=2))
            tries += 1
