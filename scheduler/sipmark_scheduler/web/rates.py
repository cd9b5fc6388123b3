"""Holding each token to its rate. Every server counts for itself."""

import math
import threading
from collections import defaultdict, deque
from time import monotonic

from sipmark.ledger.access.tokens import Caller
from sipmark_scheduler.web.errors import HttpError

_MINUTE = 60


class RateLimiter:
    """No sixty seconds hold more requests than the rate. Those that are refused do not count."""

    def __init__(self) -> None:
        self._admitted: dict[int, deque[float]] = defaultdict(deque)  # times, by token
        self._lock = threading.Lock()

    def admit(self, caller: Caller) -> None:
        if caller.rate is None:
            return
        with self._lock:
            now, times = monotonic(), self._admitted[caller.id]
            while times and times[0] <= now - _MINUTE:
                times.popleft()
            if len(times) < caller.rate:
                times.append(now)
                return
            seconds = math.ceil(times[-caller.rate] + _MINUTE - now)
        cause = f"This token has used up its rate of {caller.rate:,} a minute"
        raise HttpError(429, cause, f"Try again in {seconds} s.", {"Retry-After": str(seconds)})
