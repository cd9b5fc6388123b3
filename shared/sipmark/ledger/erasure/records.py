"""Erasing a person from the records of their own copies."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

from sqlalchemy import Connection, bindparam, case, delete, select, update

from sipmark.jobs.contracts import OPEN, Kind, Status
from sipmark.ledger.accents import unaccented
from sipmark.ledger.erasure.names import Name
from sipmark.ledger.models.access import Download, Link
from sipmark.ledger.models.cases import Case, CaseEntry, Leak
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.provenance import seals
from sipmark.ledger.provenance.placing import addresses_in
from sipmark.ledger.values import now
from sipmark.storage.store import Store

_UNFINISHED = (*OPEN, Status.FAILED, Status.CANCELLED)  # all that might still run


def name_among_recipients(db: Connection, recipient: str, store: Store) -> Name:
    everyone = select(Copy.recipient).where(Copy.recipient.is_not(None)).distinct()
    return Name(recipient, filter(None, db.scalars(everyone)), store.root)


def copies_of(db: Connection, name: Name) -> Sequence[Any]:
    columns = select(Copy.id, Copy.number, Copy.output, Copy.place, Copy.source, Copy.source_name)
    theirs = columns.add_columns(Copy.list_columns).where(Copy.recipient.in_(name.forms))
    return db.execute(theirs.order_by(Copy.id)).all()


def similar_recipients(db: Connection, name: Name) -> list[str]:
    """Others who may be the same person, and are left for the user to decide about.

    Their names differ only in case, accents or spaces, or their columns hold the name.
    """

    def key(text: str) -> str:
        return "".join(unaccented(text).casefold().split())

    keys = set(map(key, name.forms))

    def is_alike(text: str) -> bool:
        return not keys.isdisjoint(map(key, [text, *re.findall("<(.*?)>", text)]))

    others = select(Copy.recipient, Copy.list_columns).where(Copy.recipient.not_in(name.forms))
    return sorted(
        {
            recipient
            for recipient, columns in db.execute(others)
            if recipient and any(map(is_alike, [recipient, *(columns or {}).values()]))
        }
    )


def erase_copies(db: Connection, name: Name, store: Store) -> Sequence[Any]:
    """Within `ledger.write(alone="orders")`. Gives the copies as they were."""
    if copies := copies_of(db, name):
        _close_jobs(db, name)
        _erase_own_masters(db, name)
        _erase_aliases_in_cases(db, name)
        theirs = select(Copy.id).where(Copy.recipient.in_(name.forms))
        seals.forget(db, theirs)
        db.execute(delete(Download).where(Download.copy_id.in_(theirs)))
        # A link that went on working would start a new record of what the person fetches.
        db.execute(
            update(Link).where(Link.copy_id.in_(theirs)).values(revoked_at=now(), downloads=0)
        )
        erased = [_erased(copy, name, store) for copy in copies]
        db.execute(update(Copy).where(Copy.id == bindparam("copy")), erased)
    return copies


def _close_jobs(db: Connection, name: Name) -> None:
    """A change of status also fences a worker that is running the job."""
    theirs = Job.copy_id.in_(select(Copy.id).where(Copy.recipient.in_(name.forms)))
    unfinished = theirs, Job.status.in_(_UNFINISHED)
    db.execute(delete(Job).where(*unfinished, Job.kind == Kind.AUDIT_COPY))
    db.execute(
        update(Job)
        .where(*unfinished)
        .values(status=Status.REFUSED, reason="Its recipient has been forgotten.")
        # One refusal at one claim frees a number for another person, yet a file may carry it.
        .values(finished_at=now(), claims=case((Job.claims > 0, Job.claims + 1), else_=0))
    )
    # A digest would confirm a guess at the name. Without it, the key still orders nothing new.
    db.execute(update(Job).where(theirs, Job.kind == Kind.EMBED).values(key_digest=None))
    # A trace under way may have read the name already.
    tracing = update(Job).where(Job.status == Status.RUNNING, Job.kind == Kind.EXTRACT)
    db.execute(tracing.values(status=Status.QUEUED, due_at=0))


def _erase_own_masters(db: Connection, name: Name) -> None:
    """A master that nobody else has a copy of may be named after the person."""
    is_theirs = Copy.recipient.in_(name.forms)
    shared = select(Copy.id).where(Copy.master_id == Master.id, is_theirs.is_not(True)).exists()
    own = Master.id.in_(select(Copy.master_id).where(is_theirs)), ~shared
    for master in db.execute(select(Master.id, Master.source, Master.title).where(*own)).all():
        plain = name.without_in_json({"source": master.source, "title": master.title})
        db.execute(update(Master).where(Master.id == master.id).values(plain))


def _erase_aliases_in_cases(db: Connection, name: Name) -> None:
    """Notes on a leak may call the person by their order's number, or by their address."""
    is_theirs = Copy.recipient.in_(name.forms)
    leaked = select(Leak.case_id, Copy.identifier, Copy.list_columns).join_from(Leak, Copy)
    for case_id, identifier, columns in db.execute(leaked.where(is_theirs)).all():
        aliases = [Name(text) for text in (identifier, *addresses_in(columns)) if text]
        for text, of_case in ((CaseEntry.note, CaseEntry.case_id), (Case.found_at, Case.id)):
            for old in db.scalars(select(text).where(of_case == case_id, text.is_not(None))).all():
                new = reduce(lambda words, alias: alias.without(words), aliases, str(old))
                alike = update(text.class_).where(of_case == case_id, text == old)
                db.execute(alike.values({text: new}))


def _erased(copy: Any, name: Name, store: Store) -> dict[str, Any]:
    stays = copy.output is not None and store.is_copy_place(copy.output)
    return {
        "copy": copy.id,
        "recipient": None,
        "plain_recipient": None,
        "identifier": None,  # an order's number leads to the person as surely as the name
        "list_columns": None,
        "output": copy.output if stays else None,
        "place": copy.place if stays else None,
        "source": name.without(copy.source),
        "source_name": name.without(copy.source_name),
    }
