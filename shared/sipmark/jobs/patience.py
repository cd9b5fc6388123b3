"""Riding out an outage."""

import logging
import random
import time
from collections.abc import Callable
from typing import TypeVar

from sipmark.errors import UnavailableError

log = logging.getLogger(__name__)
T = TypeVar("T")


def back_off(tries: int, first: float, most: float) -> float:
    """Seconds to wait after so many failures, spread so that many waiters do not come at once."""
    return min(most, first * 2.0 ** min(tries, 30)) * random.uniform(0.75, 1.0)


def patiently(action: Callable[[], T]) -> T:
    """Repeat an action that is safe to repeat, for as long as what it needs is unavailable."""
    tries = 0
    while True:
        try:
            return action()
        except UnavailableError as error:
            if tries % 30 == 0:
                log.warning("%s Waiting for it.", error)
            time.sleep(back_off(tries, first=0.1, most=2))
            tries += 1
