"""Signed webhooks about jobs and audits. Each address has a task, so none delays another."""

import hashlib
import hmac
import json
import logging
import ssl
import time
from collections.abc import Iterable
from functools import partial
from typing import Annotated

import httpx
from pydantic import Field, SecretStr, ValidationInfo, field_validator
from pydantic_settings import NoDecode

from sipmark.app.settings import EnvironmentSettings
from sipmark.app.system import System
from sipmark.jobs.retry import back_off, retry_outages
from sipmark.ledger import audits
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.queue import outbox, results
from sipmark.ledger.queue.outbox import DueWebhook
from sipmark.records import Json
from sipmark.storage.keyring import Keyring
from sipmark_scheduler.service.supervisor import Rounds, Task

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.5  # how late a webhook may be on an idle service
_AT_ONCE = 100  # read from the outbox in one query
_MOST_FINDINGS = 100  # keeps an audit's webhook small; the API has the rest
SHORTEST_SECRET = 16  # about 96 bits, if its characters are random


class WebhookSettings(EnvironmentSettings):
    webhook_urls: Annotated[tuple[str, ...], NoDecode] = Field((), repr=False)
    webhook_secret: SecretStr = Field(SecretStr(""), validate_default=True)
    webhook_seconds: float = Field(10, gt=0, le=600)

    @field_validator("webhook_urls", mode="before")
    @classmethod
    def _addresses(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        urls = (str(http_url(one.strip())) for one in given.split(",") if one.strip())
        return tuple(dict.fromkeys(urls))

    @field_validator("webhook_secret")
    @classmethod
    def _long_enough(cls, secret: SecretStr, others: ValidationInfo) -> SecretStr:
        if others.data.get("webhook_urls") and len(secret) < SHORTEST_SECRET:
            raise ValueError(f"webhooks need a secret of {SHORTEST_SECRET} characters or more")
        return secret


def http_url(given: str) -> httpx.URL:
    try:
        url = httpx.URL(given)
        usable = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise ValueError("an address must start with http:// or https:// and name a host")
    return url


def receiver_of(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()


def register_receivers(ledger: Ledger, urls: Iterable[str]) -> None:
    """Every job that is recorded after this returns will be reported."""
    for url in urls:
        with ledger.write(alone="outbox") as db:
            outbox.register(db, receiver_of(url))


def tasks(system: System, settings: WebhookSettings) -> list[Task]:
    senders = (_Sender(system, settings, url) for url in settings.webhook_urls)
    return [Task("webhooks", sender.rounds) for sender in senders]


class _Sender:
    def __init__(self, system: System, settings: WebhookSettings, url: str) -> None:
        self._ledger, self._keyring = system.ledger, system.keyring
        self._settings, self._url, self._receiver = settings, url, receiver_of(url)
        self._host = httpx.URL(url).netloc.decode()  # the rest may be a secret
        self._unanswered = 0

    def rounds(self) -> Rounds:
        register_receivers(self._ledger, [self._url])
        # Neither a redirect nor a proxy in the environment may lead to another address.
        with httpx.Client(
            follow_redirects=False,
            trust_env=False,
            verify=ssl.create_default_context(),
            timeout=self._settings.webhook_seconds,
        ) as client:
            while True:
                yield from self._send_due(client)

    def _send_due(self, client: httpx.Client) -> Rounds:
        for webhook in (due := self._due()):
            if not self._deliver(client, webhook):
                yield back_off(self._unanswered, first=_PAUSE_SECONDS, most=30)
                return
            yield 0
        yield 0 if len(due) == _AT_ONCE else _PAUSE_SECONDS

    def _due(self) -> list[DueWebhook]:
        with self._ledger.read() as db:
            behind = outbox.is_behind(db, self._receiver)
        if behind:
            with self._ledger.write(alone="outbox") as db:
                outbox.catch_up(db, self._receiver)
        with self._ledger.read() as db:
            return outbox.due(db, self._receiver, _AT_ONCE)

    def _deliver(self, client: httpx.Client, webhook: DueWebhook) -> bool:
        """False if the receiver did not answer at all, so that the rest should wait."""
        with self._ledger.write() as db:
            # Connecting, writing and reading may each take the whole timeout.
            if not outbox.claim(db, webhook, 4 * self._settings.webhook_seconds):
                return True
        with self._ledger.read() as db:
            event = _event(db, self._keyring, webhook)
        if event is None:
            return True
        fault = self._post(client, event)
        fields = {"event": event["id"], "host": self._host, "try": webhook.tries + 1}
        if fault:
            log.warning("A webhook will be sent again: %s", fault, extra=fields)
        else:
            log.info("Webhook delivered", extra=fields)
        retry_outages(partial(self._record, webhook, accepted=not fault))
        return not self._unanswered

    def _post(self, client: httpx.Client, event: Json) -> str | None:
        body, headers = _signed(event, self._settings.webhook_secret.get_secret_value())
        try:
            with client.stream("POST", self._url, content=body, headers=headers) as answer:
                self._unanswered = 0
                return None if answer.is_success else f"the answer was {answer.status_code}"
        except httpx.HTTPError as error:
            self._unanswered += 1
            return str(error) or type(error).__name__

    def _record(self, webhook: DueWebhook, *, accepted: bool) -> None:
        with self._ledger.write() as db:
            if accepted:
                outbox.set_delivered(db, webhook)
            else:
                outbox.postpone(db, webhook, back_off(webhook.tries, first=1, most=3600))


def _event(db: Connection, keyring: Keyring, webhook: DueWebhook) -> Json | None:
    """From the ledger as it is now, so that a recipient who was forgotten meanwhile stays so."""
    if webhook.subject == outbox.AUDIT:
        audit = webhook.subject_id
        changed = audits.findings(db, keyring, audit, audits.CHANGES, limit=_MOST_FINDINGS + 1)
        return {
            "id": f"audit-{audit}",
            "type": "audit.ended",
            "audit": audits.summary(db, audit).as_json(),
            "findings": [finding.as_json() for finding in changed[:_MOST_FINDINGS]],
            "more": len(changed) > _MOST_FINDINGS,
        }
    job = results.of_job(db, webhook.subject_id)
    if job is None or job.state != "done":  # retried this very moment
        return None
    return {"id": f"job-{job.id}-{webhook.claims}", "type": "job.done", "job": job.as_json()}


def _signed(event: Json, secret: str) -> tuple[bytes, dict[str, str]]:
    """The body and its headers. The time is signed too, so that a receiver can refuse a replay."""
    body, timestamp = json.dumps(event).encode(), str(int(time.time()))
    key = secret.encode(errors="surrogateescape")
    signature = hmac.digest(key, f"{timestamp}.".encode() + body, "sha256")
    return body, {
        "Content-Type": "application/json",
        "User-Agent": "sipmark",
        "Sipmark-Timestamp": timestamp,
        "Sipmark-Signature": f"sha256={signature.hex()}",
    }
