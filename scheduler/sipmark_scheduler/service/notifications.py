"""Telling people what an audit found, by mail or chat, through Apprise and the outbox.

A message holds counts and links, and no text that a user or a file supplied. Many people read a
chat, and a file's name, its folder or even a title may name a recipient.
"""

import hashlib
import logging
import re
import time
from typing import TYPE_CHECKING, Annotated, NamedTuple

from pydantic import Field, field_validator
from pydantic_settings import NoDecode

from sipmark.ledger import audits
from sipmark.ledger.audits import AuditNews
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import outbox
from sipmark.ledger.queue.outbox import DueDelivery, Subscription
from sipmark_scheduler.operations.addresses import PublicAddress
from sipmark_scheduler.service import outbox_sender
from sipmark_scheduler.service.outbox_sender import Attempt, Sender
from sipmark_scheduler.service.supervisor import Task

if TYPE_CHECKING:
    from apprise import NotifyBase

_LOCAL_CONSOLE = "http://127.0.0.1:8000"  # where `sipmark serve` listens unless told otherwise
# These three were set by judgement.
_SEND_SECONDS = 20  # for one attempt
_WAIT_SECONDS = 4  # how long a command goes on trying, before it leaves a message for later
_MOST_CASES = 5  # that get a line each

_BETWEEN_ADDRESSES = re.compile(r"[\s,;]+(?=[A-Za-z0-9]+://)")  # an address may hold commas
_PASSWORD = re.compile(r"(?<=://)([^/:@]*):[^/]*@")


class NotifySettings(PublicAddress):
    notify_urls: Annotated[tuple[str, ...], NoDecode] = Field((), repr=False)

    @field_validator("notify_urls", mode="before")
    @classmethod
    def _addresses(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        urls = list(filter(None, _BETWEEN_ADDRESSES.split(given.strip(" \t\r\n,;"))))
        for position, url in enumerate(urls, 1):
            if _service(url) is None:
                raise ValueError(f"Apprise does not understand address {position}")
        return tuple(dict.fromkeys(urls))

    @property
    def console(self) -> str:
        return self.public_url or _LOCAL_CONSOLE


class Message(NamedTuple):
    title: str
    body: str


def message_about(news: AuditNews, console: str) -> Message:
    found = {
        ("file of yours", "files of yours"): len(news.cases),
        ("copy that is not intact", "copies that are not intact"): news.copies,
        ("stored master that is not intact", "stored masters that are not intact"): news.masters,
        ("folder or file that it cannot open", "folders or files that it cannot open"): news.closed,
        ("fault in the sealed records", ""): int(news.log_fault),
    }
    parts = [f"{count:,} {words[count > 1]}" for words, count in found.items() if count]
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    lines = [f"Audit {news.audit} found {listed}."]
    for case, is_traced in list(news.cases.items())[:_MOST_CASES]:
        verdict = "traced to a copy" if is_traced else "nobody is named"
        lines.append(f"Case {case}, {verdict}: {console}/traces/{case}")
    lines.append(f"The whole audit: {console}/audits/{news.audit}")
    return Message(f"sipmark: audit {news.audit} found something new", "\n".join(lines))


def register_receivers(ledger: Ledger, settings: NotifySettings) -> None:
    """Every audit that ends after this returns will be reported."""
    for url in settings.notify_urls:
        outbox_sender.register(ledger, _subscription(url))


def tasks(ledger: Ledger, settings: NotifySettings) -> list[Task]:
    return [Task("notifications", sender.rounds) for sender in _senders(ledger, settings)]


def send_owed(ledger: Ledger, settings: NotifySettings) -> int:
    """For a command, as no scheduler may be running. Gives how many messages are still owed."""
    senders, deadline = _senders(ledger, settings), time.monotonic() + _WAIT_SECONDS
    while senders:
        for sender in senders:
            for delivery in sender.due():
                if (attempt := sender.deliver(delivery)) and attempt.fault:
                    break
        if (left := owed(ledger, settings)) == 0 or time.monotonic() > deadline:
            return left
        time.sleep(0.2)
    return 0


def owed(ledger: Ledger, settings: NotifySettings) -> int:
    with ledger.read() as db:
        return outbox.owed(db, [_subscription(url).digest for url in settings.notify_urls])


def send_trial(settings: NotifySettings) -> list[int]:
    """Gives the positions, from 1, of the addresses that did not accept it."""
    body = f"What an audit finds will be reported here. The console: {settings.console}/audits"
    trial = Message("sipmark: a trial message", body)
    return [at for at, url in enumerate(settings.notify_urls, 1) if not _send(url, trial)]


def _senders(ledger: Ledger, settings: NotifySettings) -> list[Sender]:
    return [Sender(ledger, _Address(ledger, settings, url)) for url in settings.notify_urls]


class _Address:
    noun, most_seconds = "notification", 1.5 * _SEND_SECONDS

    def __init__(self, ledger: Ledger, settings: NotifySettings, url: str) -> None:
        self._ledger, self._console, self._url = ledger, settings.console, url
        self.receiver = _subscription(url)
        # Some services have a token where others have their host.
        self.host = f"address {settings.notify_urls.index(url) + 1}"

    def send(self, delivery: DueDelivery) -> Attempt:
        with self._ledger.read() as db:
            news = audits.news(db, delivery.subject_id)
        accepted = _send(self._url, message_about(news, self._console))
        fault = None if accepted else "it was refused, or nothing answered"
        return Attempt(f"audit-{news.audit}", fault, answered=accepted)


def _subscription(url: str) -> Subscription:
    """Known without its password, so what is owed goes out once a wrong one is corrected."""
    address = _PASSWORD.sub(r"\1@", url, count=1).encode(errors="surrogateescape")
    return Subscription(hashlib.sha256(b"notify " + address).hexdigest(), only_news=True)


def _send(url: str, message: Message) -> bool:
    from apprise import Apprise

    services = Apprise(_service(url))
    return bool(
        services.notify(message.body, message.title, body_format="text", timeout=_SEND_SECONDS)
    )


def _service(url: str) -> "NotifyBase | None":
    from apprise import Apprise, AppriseAsset  # slow to load

    # Their warnings quote addresses and answers, which may hold secrets.
    logging.getLogger("apprise").propagate = False
    logging.getLogger("urllib3").setLevel(logging.ERROR)
    try:
        return Apprise.instantiate(url, asset=AppriseAsset(app_id="sipmark", app_desc="sipmark"))
    except Exception:  # each service parses its own addresses, and its error may quote one
        return None
