"""Record the requests that other services add to the stream."""

from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.streams.inbox import Inbox


def run(stack: Stack) -> None:
    if stack.system.settings.broker_url:  # no other service can reach an embedded broker
        inbox = Inbox(stack.service, stack.broker)
        while not stack.stopping.is_set():
            inbox.take_some()
