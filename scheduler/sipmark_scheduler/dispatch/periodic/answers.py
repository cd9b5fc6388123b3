"""Answer other services' requests as their jobs end."""

import time

from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.streams.answers import StreamSettings, answer_some

_PAUSE_SECONDS = 0.1


def run(stack: Stack) -> None:
    kept = StreamSettings.load().answers_kept
    while stack.system.settings.broker_url and not stack.stopping.is_set():
        started = time.monotonic()
        if not answer_some(stack.system.ledger, stack.broker, kept):
            # Looking takes longer the more requests wait, and must not crowd out their jobs.
            stack.stopping.wait(min(5, max(_PAUSE_SECONDS, 10 * (time.monotonic() - started))))
