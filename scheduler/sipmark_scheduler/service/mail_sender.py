"""Sending the e-mails that the ledger owes. Any number of senders may run at the same time."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from sipmark.app.system import System
from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.jobs.retry import back_off, retry_outages
from sipmark.ledger import mailings
from sipmark.ledger.mailings import MailStatus, OwedMessage
from sipmark.ledger.queue import batches
from sipmark_scheduler.operations import mailing
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.waiting import JobWatcher
from sipmark_scheduler.service.mail_server import MailServer, MailSettings, PassingRefusalError
from sipmark_scheduler.service.runtime import Stack
from sipmark_scheduler.service.supervisor import Rounds, Task

log = logging.getLogger(__name__)

# Pauses double from one second. A person waits two minutes for a command, and a server goes on
# for about an hour, which outlasts greylisting and most limits on rate.
_COMMAND_TRIES, _SERVER_TRIES = 8, 16
_MOST_PAUSE = 600
_IDLE_SECONDS = 0.5


@dataclass
class MailSender:
    system: System
    delivery: Delivery
    settings: MailSettings
    batch: int | None = None  # a command's; a server sends what the console has queued
    _in_hand: OwedMessage | None = None

    def tasks(self) -> list[Task]:
        return [Task("mail", self._send_owed), Task("mail leases", self._renew, quiet=True)]

    def _send_owed(self) -> Rounds:
        with closing(MailServer(self.settings)) as server:
            while True:
                if message := self._claim():
                    try:
                        self._try(server, message)
                    finally:
                        self._in_hand = None
                else:
                    server.close()
                yield 0 if message else _IDLE_SECONDS

    def _claim(self) -> OwedMessage | None:
        with self.system.ledger.read() as db:
            if not mailings.owed(db, self.batch):
                return None
        with self.system.ledger.write(alone="mail") as db:
            self._in_hand = mailings.claim(db, self.batch, self.system.settings.lease_seconds)
        return self._in_hand

    def _try(self, server: MailServer, message: OwedMessage) -> None:
        status, reason = MailStatus.SENT, None
        try:
            server.send(mailing.written(self.system, self.delivery, message, server.sender))
        except (PassingRefusalError, UnavailableError) as error:
            most = _SERVER_TRIES if self.batch is None else _COMMAND_TRIES
            status = MailStatus.QUEUED if message.tries < most else MailStatus.FAILED
            reason = str(error)
        except UsageError as error:  # a wrong setting, which must not stop a server
            status, reason = MailStatus.FAILED, str(error)
        except SipmarkError as error:
            status, reason = MailStatus.REFUSED, str(error)
        except Exception:
            log.exception("A message could not be written")
            status, reason = MailStatus.FAILED, "An unexpected error is in the log."

        def record() -> None:
            pause = back_off(message.tries - 1, 1, _MOST_PAUSE)
            with self.system.ledger.write(alone="mail") as db:
                mailings.settle(db, message, status, reason, pause)

        retry_outages(record)  # to give up would be to send it twice

    def _renew(self) -> Rounds:
        seconds = self.system.settings.lease_seconds
        while True:
            yield seconds / 3
            if message := self._in_hand:
                with self.system.ledger.write(alone="mail") as db:
                    mailings.renew(db, message, seconds)


def send_batch(
    stack: Stack, settings: MailSettings, batch: int, progress: Callable[[int, int], None]
) -> None:
    """Until nothing of the batch is owed. When interrupted, the message in hand is finished."""
    ledger = stack.system.ledger
    watcher = JobWatcher(ledger, stack.broker, stack.supervisor.stopping)
    with ledger.read() as db:
        request, total = mailings.latest(db, batch), mailings.owed(db, batch)
        is_in_store = batches.owner(db, batch) is not None
    if request and request.attach and is_in_store:  # its files may have to be made again
        stack.dispatch()
        stack.supervisor.start(Task("watcher", watcher.rounds, quiet=True, at_end=watcher.wake_all))
    delivery, left = Delivery(stack.service, watcher), total
    stack.supervisor.start(*MailSender(stack.system, delivery, settings, batch).tasks())
    while left:
        progress(total - left, total)
        stack.wait(_IDLE_SECONDS / 2)
        with ledger.read() as db:
            left = mailings.owed(db, batch)
