"""Sending what the outbox owes one receiver, until it is accepted: webhooks and notifications."""

import logging
from functools import partial
from typing import NamedTuple, Protocol

from sipmark.jobs.retry import back_off, retry_outages
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import outbox
from sipmark.ledger.queue.outbox import DueDelivery, Subscription
from sipmark_scheduler.service.supervisor import Rounds

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.5  # how late a delivery may be on an idle service
_AT_ONCE = 100  # read from the outbox in one query


class Attempt(NamedTuple):
    """Nothing in it is secret, as it is logged."""

    event: str
    fault: str | None = None
    answered: bool = True  # if not, the receiver's other deliveries wait


class Channel(Protocol):
    """The way to one receiver."""

    noun: str  # what the log calls a delivery
    host: str  # and the receiver
    receiver: Subscription
    most_seconds: float  # that one attempt can take

    def send(self, delivery: DueDelivery) -> Attempt | None:
        """None if there is nothing to send just now."""


def register(ledger: Ledger, receiver: Subscription) -> None:
    """Whatever is recorded after this returns will be reported."""
    with ledger.write(alone="outbox") as db:
        outbox.register(db, receiver)


class Sender:
    def __init__(self, ledger: Ledger, channel: Channel) -> None:
        self._ledger, self._channel = ledger, channel

    def rounds(self) -> Rounds:
        register(self._ledger, self._channel.receiver)
        unanswered = 0
        while True:
            for delivery in (due := self.due()):
                attempt = self.deliver(delivery)
                if attempt and not attempt.answered:
                    unanswered += 1
                    yield back_off(unanswered, first=_PAUSE_SECONDS, most=30)
                    break
                unanswered = 0
                yield 0
            else:
                yield 0 if len(due) == _AT_ONCE else _PAUSE_SECONDS

    def due(self) -> list[DueDelivery]:
        receiver = self._channel.receiver
        with self._ledger.read() as db:
            behind = outbox.is_behind(db, receiver)
        if behind:
            with self._ledger.write(alone="outbox") as db:
                outbox.catch_up(db, receiver)
        with self._ledger.read() as db:
            return outbox.due(db, receiver.digest, _AT_ONCE)

    def deliver(self, delivery: DueDelivery) -> Attempt | None:
        """None if it was not tried, as when another sender was first."""
        channel = self._channel
        with self._ledger.write() as db:
            if not outbox.claim(db, delivery, channel.most_seconds):
                return None
        if (attempt := channel.send(delivery)) is None:
            return None
        fields = {"event": attempt.event, "host": channel.host, "try": delivery.tries + 1}
        if attempt.fault:
            log.warning("A %s will be sent again: %s", channel.noun, attempt.fault, extra=fields)
        else:
            log.info("%s delivered", channel.noun.capitalize(), extra=fields)
        retry_outages(partial(self._record, delivery, accepted=not attempt.fault))
        return attempt

    def _record(self, delivery: DueDelivery, *, accepted: bool) -> None:
        with self._ledger.write() as db:
            if accepted:
                outbox.set_delivered(db, delivery)
            else:
                outbox.postpone(db, delivery, back_off(delivery.tries, first=1, most=3600))
