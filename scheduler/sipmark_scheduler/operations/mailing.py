"""Sending each recipient of a batch their copies by e-mail: who gets what, and what is done."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from email.message import EmailMessage

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import copies, links, mailings, seals, tokens
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.database import Ledger
from sipmark.ledger.mailings import CopyMail, MailRequest, MailStatus, OwedMessage
from sipmark.ledger.queue import batches
from sipmark.ledger.values import now
from sipmark.records import Json
from sipmark_scheduler.operations import exports
from sipmark_scheduler.operations.delivery import Delivery, NoFileError, issued_file, link_url
from sipmark_scheduler.operations.messages import Template, Text, address_of, compose, mailbox

DEFAULT_DAYS = 30  # people open such mail weeks later
UNSENT = "unsent"  # the status of a message that no mailing has queued
_NO_ADDRESS = RefusedError("There is no usable address", "Give one in the list's `email` column.")
# Above what any large mail provider takes, and little enough to hold in memory.
_MOST_ATTACHED_MB = 50
_CHUNK = 500  # copies in one statement, and people in one transaction


@dataclass(frozen=True)
class Message:
    """One person's copies that travel together, and what has become of them."""

    copies: tuple[CopyRecord, ...]
    status: str  # a MailStatus, or UNSENT
    reason: str | None = None
    sent_at: datetime | None = None

    @property
    def recipient(self) -> str | None:
        return self.copies[0].recipient

    @property
    def address(self) -> str | None:
        return address_of(self.copies[0])

    def as_json(self) -> Json:
        return {
            "recipient": self.recipient,
            "address": self.address,
            "numbers": _numbers(self.copies),
            "status": str(self.status),
            "reason": self.reason,
            "sent_at": self.sent_at and self.sent_at.isoformat(timespec="seconds"),
        }


def messages(ledger: Ledger, batch: int) -> list[Message]:
    people = _people(ledger, batch)
    numbers = [number for own in people for number in _numbers(own)]
    mails: dict[int | None, CopyMail] = {}
    with ledger.read() as db:
        for start in range(0, len(numbers), _CHUNK):
            mails.update(mailings.of_copies(db, numbers[start : start + _CHUNK]).items())
    return [message for own in people for message in _messages_of(own, mails)]


def preview(
    ledger: Ledger, request: MailRequest, terms: links.Terms, *, again: bool = False
) -> Text | None:
    """The first message that would be sent, with no real link. Raises what any would meet."""
    template = Template.parse(request.template)
    if not (request.attach or request.origin):
        cause = "Links need the address at which readers reach `sipmark serve`"
        raise UsageError(cause, "Set SIPMARK_PUBLIC_URL, or use --attach.")
    until = (now() + timedelta(seconds=terms.seconds)).date()
    urls = [] if request.attach else [f"{request.origin}/(a link of their own)"]
    texts = [
        template.filled(message.copies, urls * len(message.copies), until)
        for message in messages(ledger, request.batch)
        if message.address and (again or message.status != MailStatus.SENT)
    ]
    return next(iter(texts), None)


def trial(
    ledger: Ledger, request: MailRequest, terms: links.Terms, sender: str, to: str
) -> EmailMessage:
    """It has no link and no file, as whoever holds another's copy can leak it in their name."""
    if mailbox(to) is None:
        raise UsageError(f"{to[:80]!r} is not an e-mail address", "Give one address for the trial.")
    if (text := preview(ledger, request, terms, again=True)) is None:
        raise UsageError("Nobody in this batch has an address", _NO_ADDRESS.remedy)
    note = "\n(This is a trial. It has no working link and no attachment.)\n"
    return compose(sender, to, Text(f"[Trial] {text.subject}", text.body + note), {})


def queue(ledger: Ledger, request: MailRequest, terms: links.Terms, *, again: bool = False) -> None:
    """Record a message for everyone who has a copy that was not sent, or for all `again`."""
    preview(ledger, request, terms, again=again)
    people = _people(ledger, request.batch)
    with ledger.write() as db:
        mailing = mailings.add(db, request)
    for start in range(0, len(people), _CHUNK):
        with ledger.write(alone="mail") as db:
            for own in people[start : start + _CHUNK]:
                linked = None if request.attach or not address_of(own[0]) else terms
                mailings.queue(db, mailing, _numbers(own), request.token_id, linked, again=again)


def written(system: System, delivery: Delivery, owed: OwedMessage, sender: str) -> EmailMessage:
    """From the copies' records as they are now. Raises what keeps it from being sent."""
    request = owed.request
    with system.ledger.read() as db:
        own = [copies.issued(db, number) for number in owed.links]
        faults = [seals.fault(db, system.keyring, number) for number in owed.links]
        stored = [links.with_id(db, link) for link in owed.links.values() if link]
        maker = tokens.with_id(db, request.token_id)
    # Whoever could change the address would get a copy that names someone else.
    if fault := next(filter(None, faults), None):
        raise RefusedError(fault)
    if (address := address_of(own[0])) is None:
        raise _NO_ADDRESS
    valid = [link for link in stored if link and link.status == "valid"]
    is_whole = request.attach or [link.number for link in valid] == list(owed.links)
    if maker is None or not is_whole or len(set(map(_person, own))) > 1:
        raise RefusedError("A link or a token has ended since this was queued", "Send it again.")
    urls = [link_url(system, request.origin or "", maker, link) for link in valid]
    until = valid[0].expires_at.date() if valid else None
    text = Template.parse(request.template).filled(own, urls, until)
    return compose(sender, address, text, _files(delivery, own) if request.attach else {})


def _files(delivery: Delivery, own: Sequence[CopyRecord]) -> dict[str, bytes]:
    files, names, size = {}, exports.DistinctNames(), 0
    for copy in own:
        with delivery.opened(copy) as file:
            if (size := size + file.version.size) > _MOST_ATTACHED_MB << 20:
                cause = f"The copies are larger than {_MOST_ATTACHED_MB} MB"
                raise RefusedError(cause, "Send links.")
            content = b"".join(delivery.read(file, 0, file.version.size))
        files[names.for_file(file.issued.name)] = content
    return files


def _people(ledger: Ledger, batch: int) -> list[list[CopyRecord]]:
    """The copies that each recipient can be sent."""
    with ledger.read() as db:
        exports.check_ready(batches.summary(db, batch))
    people = defaultdict(list)
    for copy in copies.every(ledger, copies.of_batch(copies.query(), batch)):
        with suppress(NoFileError):
            if copy.recipient and issued_file(copy):
                people[_person(copy)].append(copy)
    return list(people.values())


def _person(copy: CopyRecord) -> tuple[str | None, str | None]:
    return copy.recipient, address_of(copy)


def _numbers(own: Sequence[CopyRecord]) -> list[int]:
    return [copy.number for copy in own if copy.number]


def _messages_of(own: Sequence[CopyRecord], mails: dict[int | None, CopyMail]) -> Iterator[Message]:
    together = defaultdict(list)
    for copy in own:
        together[mails.get(copy.number)].append(copy)
    for mail, each in together.items():
        if mail:
            yield Message(tuple(each), mail.status, mail.reason, mail.sent_at)
        else:
            yield Message(tuple(each), UNSENT, None if address_of(each[0]) else str(_NO_ADDRESS))
