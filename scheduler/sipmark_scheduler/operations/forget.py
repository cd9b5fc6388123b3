"""Erasing a person from the ledger, the stored reports and uploads, and the stream's answers."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sipmark.app.sealing import take_over
from sipmark.app.system import System
from sipmark.client import RESULTS
from sipmark.errors import SipmarkError, UnavailableError
from sipmark.jobs.broker import Broker
from sipmark.ledger import audits as history
from sipmark.ledger import erasure
from sipmark.ledger.erasure import Affected, Mentions, Name, clear_old_pages, erase_mentions
from sipmark.storage import places
from sipmark.storage.store import Store
from sipmark_scheduler.operations import audit_reports
from sipmark_scheduler.operations.sources import walk

_PAGE = 1000  # answers read from Redis at once, which serves nobody else meanwhile


@dataclass(frozen=True)
class Person:
    name: Name
    affected: Affected
    similar: list[str]  # other recipients who may be the same person
    erased_first: "Progress | None" = None  # by `erase_copies`

    @property
    def addresses(self) -> list[str]:
        """One for each of the people who may have had this name."""
        each = (copy.addresses for copy in self.affected.copies)
        return sorted({min(addresses) for addresses in each if addresses})


@dataclass(frozen=True)
class Progress:
    """What each step of `erase_the_rest` has erased, or None until it is done."""

    mentions: Mentions | None = None
    uploads: int | None = None
    audit_reports: int | None = None
    answers: int | None = None

    @property
    def finished(self) -> bool:
        return self.answers is not None


def find_person(system: System, recipient: str) -> Person:
    with system.ledger.read() as db:
        name = erasure.name_among_recipients(db, recipient, system.store)
        similar = erasure.similar_recipients(db, name)
        return Person(name, erasure.affected(db, name), similar)


def erase_copies(system: System, person: Person) -> Person:
    """Gives the person with the copies as they were."""
    name, first = person.name, None
    if name.aliases:  # which a second run would no longer know
        first = Progress(erase_mentions(system.ledger, name), _rename_uploads(system.store, name))
    if system.keyring.ids():
        take_over(system.ledger, system.keyring)
    with system.ledger.write(alone="orders") as db:
        affected = erasure.erase_copies(db, system.keyring, name, system.store)
    return replace(person, affected=affected, erased_first=first)


def erase_the_rest(
    system: System, name: Name, report: Callable[[Progress], None], first: Progress | None = None
) -> None:
    """Reports after each step, so that the caller knows what was done if a later one fails."""
    url, first = system.settings.broker_url, first or Progress()
    try:
        report(done := Progress(erase_mentions(system.ledger, name, first.mentions)))
        uploads = (first.uploads or 0) + _rename_uploads(system.store, name)
        report(done := replace(done, uploads=uploads))
        report(done := replace(done, audit_reports=_rewrite_audit_reports(system)))
        clear_old_pages(system.ledger)
        report(replace(done, answers=_delete_answers(Broker(url), name) if url else 0))
    except (SipmarkError, OSError) as error:
        cause = f"The name is not yet erased everywhere. {error}"
        raise UnavailableError(cause, "Then run this command again.") from error


def _rewrite_audit_reports(system: System) -> int:
    """All that have findings: making them again is safer than searching them for the name."""
    with system.ledger.read() as db:
        audits = history.with_findings(db)
    for audit in audits:
        audit_reports.store(system, audit)
    return len(audits)


def _rename_uploads(store: Store, name: Name) -> int:
    """Found files keep the names that they came with. Their jobs already have the new ones."""
    folder, renamed = store.place("found"), 0
    for file in walk(folder, suffixes=("",)) if places.is_folder(folder) else ():
        if file.fault:
            raise file.fault
        *folders, old = file.parts
        if name.is_in(old):
            with places.local_file(file.place) as content:
                places.put(content, places.join(folder, *folders, name.without(old)))
            places.remove(file.place)
            renamed += 1
    return renamed


def _delete_answers(broker: Broker, name: Name) -> int:
    """An entry cannot be edited. Asking again under its key gives the answer without the name."""
    deleted, after = 0, "-"
    with broker.reaching() as redis:
        while redis.type(RESULTS) == b"stream":
            page: Any = redis.xrange(RESULTS, after, count=_PAGE)
            if naming := [entry for entry, fields in page if _mentions(fields.get(b"json"), name)]:
                deleted += redis.xdel(RESULTS, *naming)
            if len(page) < _PAGE:
                break
            after = f"({page[-1][0].decode()}"
    return deleted


def _mentions(text: bytes | None, name: Name) -> bool:
    try:
        answer = json.loads(text or "null")
        return bool(name.without_in_json(answer) != answer)
    except (ValueError, RecursionError):
        return False
