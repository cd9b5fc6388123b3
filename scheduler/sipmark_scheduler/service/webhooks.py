"""Signed webhooks about jobs and audits. Each address has a task, so none delays another."""

import hashlib
import hmac
import json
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
from sipmark.ledger import audits
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.queue import outbox, results
from sipmark.ledger.queue.outbox import DueDelivery, Subscription
from sipmark.records import Json
from sipmark.storage.keyring import Keyring
from sipmark_scheduler.operations.addresses import http_url
from sipmark_scheduler.service.outbox_sender import Attempt, Sender, register
from sipmark_scheduler.service.supervisor import Rounds, Task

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


def receiver_of(url: str) -> str:
    return hashlib.sha256(url.encode()).hexdigest()


def register_receivers(ledger: Ledger, urls: Iterable[str]) -> None:
    """Every job that is recorded after this returns will be reported."""
    for url in urls:
        register(ledger, Subscription(receiver_of(url)))


def tasks(system: System, settings: WebhookSettings) -> list[Task]:
    return [Task("webhooks", partial(_rounds, system, settings, u)) for u in settings.webhook_urls]


def _rounds(system: System, settings: WebhookSettings, url: str) -> Rounds:
    # Neither a redirect nor a proxy in the environment may lead to another address.
    with httpx.Client(
        follow_redirects=False,
        trust_env=False,
        verify=ssl.create_default_context(),
        timeout=settings.webhook_seconds,
    ) as client:
        yield from Sender(system.ledger, _Webhook(system, settings, url, client)).rounds()


class _Webhook:
    noun = "webhook"

    def __init__(
        self, system: System, settings: WebhookSettings, url: str, client: httpx.Client
    ) -> None:
        self._system, self._url, self._client = system, url, client
        self._secret = settings.webhook_secret.get_secret_value()
        self.receiver = Subscription(receiver_of(url))
        self.host = httpx.URL(url).netloc.decode()  # the rest may be a secret
        # Connecting, writing and reading may each take the whole timeout.
        self.most_seconds = 4 * settings.webhook_seconds

    def send(self, delivery: DueDelivery) -> Attempt | None:
        with self._system.ledger.read() as db:
            event = _event(db, self._system.keyring, delivery)
        if event is None:
            return None
        body, headers = _signed(event, self._secret)
        try:
            with self._client.stream("POST", self._url, content=body, headers=headers) as answer:
                fault = None if answer.is_success else f"the answer was {answer.status_code}"
                return Attempt(event["id"], fault)
        except httpx.HTTPError as error:
            return Attempt(event["id"], str(error) or type(error).__name__, answered=False)


def _event(db: Connection, keyring: Keyring, webhook: DueDelivery) -> Json | None:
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
