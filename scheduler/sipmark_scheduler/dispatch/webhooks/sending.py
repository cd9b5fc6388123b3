"""Sending what the outbox holds, with a thread to each address, so that none waits for another."""

import hashlib
import logging
import ssl
from functools import partial

import httpx

from sipmark.errors import UnavailableError
from sipmark.jobs.contracts import Json
from sipmark.jobs.retry import back_off, retry_outages
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import webhook_deliveries
from sipmark.ledger.queue.webhook_deliveries import News
from sipmark_scheduler.dispatch.webhooks.events import event_of, signed
from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.web.settings import WebhookSettings

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.5
_AT_ONCE = 100


def receiver_of(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()


def enrol(ledger: Ledger, settings: WebhookSettings) -> None:
    """Every job that is recorded after this returns will be reported."""
    for url in settings.webhook_urls:
        with ledger.write(alone="outbox") as db:
            webhook_deliveries.enrol(db, receiver_of(url))


def start_sending(stack: Stack, settings: WebhookSettings) -> None:
    enrol(stack.system.ledger, settings)
    for url in settings.webhook_urls:
        stack.start("webhooks", _Sender(stack, settings, url).run)


class _Sender:
    def __init__(self, stack: Stack, settings: WebhookSettings, url: str) -> None:
        self._ledger, self._stopping = stack.system.ledger, stack.stopping
        self._settings, self._url, self._receiver = settings, url, receiver_of(url)
        self._host = httpx.URL(url).netloc.decode()  # the rest may be a secret
        self._unanswered = 0

    def run(self) -> None:
        # Neither a redirect nor a proxy in the environment may lead to another address.
        with httpx.Client(
            follow_redirects=False,
            trust_env=False,
            verify=ssl.create_default_context(),
            timeout=self._settings.webhook_seconds,
        ) as client:
            while not self._stopping.is_set():
                self._stopping.wait(self._round(client))

    def _round(self, client: httpx.Client) -> float:
        """Send what is due, and say how long to rest."""
        try:
            due = self._due()
            for news in due:
                if not self._stopping.is_set() and not self._deliver(client, news):
                    return back_off(self._unanswered, first=_PAUSE_SECONDS, most=30)
        except UnavailableError as error:
            log.warning("%s Waiting for it.", error)
            return 5
        except Exception:
            log.exception("Webhooks failed, and will be taken up again")
            return 5
        return 0 if len(due) == _AT_ONCE else _PAUSE_SECONDS

    def _due(self) -> list[News]:
        with self._ledger.read() as db:
            behind = webhook_deliveries.is_behind(db, self._receiver)
        if behind:
            with self._ledger.write(alone="outbox") as db:
                webhook_deliveries.catch_up(db, self._receiver)
        with self._ledger.read() as db:
            return webhook_deliveries.due(db, self._receiver, _AT_ONCE)

    def _deliver(self, client: httpx.Client, news: News) -> bool:
        """False if the receiver did not answer at all, and so is not to be pressed with more."""
        with self._ledger.write() as db:
            # Connecting, writing and reading may each take the whole timeout.
            if not webhook_deliveries.claim(db, news, 4 * self._settings.webhook_seconds):
                return True
        with self._ledger.read() as db:
            event = event_of(db, news)
        if event is None:
            return True
        fault = self._post(client, event)
        fields = {"event": event["id"], "host": self._host, "try": news.tries + 1}
        if fault:
            log.warning("A webhook will be sent again: %s", fault, extra=fields)
        else:
            log.info("Webhook delivered", extra=fields)
        retry_outages(partial(self._record, news, accepted=not fault))
        return not self._unanswered

    def _post(self, client: httpx.Client, event: Json) -> str | None:
        body, headers = signed(event, self._settings.webhook_secret.get_secret_value())
        try:
            with client.stream("POST", self._url, content=body, headers=headers) as answer:
                self._unanswered = 0
                return None if answer.is_success else f"the answer was {answer.status_code}"
        except httpx.HTTPError as error:
            self._unanswered += 1
            return str(error) or type(error).__name__

    def _record(self, news: News, *, accepted: bool) -> None:
        with self._ledger.write() as db:
            if accepted:
                webhook_deliveries.settle(db, news)
            else:
                webhook_deliveries.postpone(db, news, back_off(news.tries, first=1, most=3600))
