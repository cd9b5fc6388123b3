"""Erasing a person from the ledger.

`Name` finds the person in text, without taking somebody else for them. `erase_copies` clears
their own records and the stamps that show them, in one transaction. `erase_mentions` then searches
every table: it erases the name where nothing depends on it, and counts the rest. It needs nothing
but the name, so running it again finishes what an interruption left. The person's identifiers and
addresses are known only from their copies, so their mentions must be erased before those.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import sqlalchemy as sa
from sqlalchemy import Connection, bindparam, case, delete, select, update

from sipmark.errors import UnavailableError
from sipmark.jobs.kinds import Kind
from sipmark.ledger import models, seals
from sipmark.ledger.copies import is_kept, order_remake
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.access import Download, Link, MailedCopy
from sipmark.ledger.models.audits import Case, CaseEntry, Leak
from sipmark.ledger.models.base import AnyText, Base
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Batch, Job
from sipmark.ledger.store_places import JsonWithPlaces, Place
from sipmark.ledger.values import GONE, now, spellings, unaccented
from sipmark.records import OPEN, Status, addresses_in
from sipmark.stamping.wording import placeholders_in
from sipmark.storage import places
from sipmark.storage.keyring import Keyring
from sipmark.storage.safe_names import recipient_folder
from sipmark.storage.store import Store

# Letters and digits of scripts with spaces between words. In others a name may start anywhere.
_WORD = "[0-9A-Za-z\u00c0-\u0dff\u1e00-\u1fff]"
# The fields of requests and results that people's words get into. Others are sipmark's own.
_FREE_TEXT = frozenset(
    {"key", "name", "file", "files", "source", "output", "title", "reason", "label", "found_at"}
)
_PERSONAL: dict[str, Any] = {"columns": {}} | dict.fromkeys(
    ("recipient", "identifier", "output", "stamp")
)
_UNFINISHED = (*OPEN, Status.FAILED, Status.CANCELLED)  # all that might still run
# Nothing depends on what these say. The paths of other people's copies are not among them.
_DESCRIPTIVE = {
    "batches": {"label"},
    "jobs": {"reason", "request", "result"},
    "findings": {"file", "reason", "examined"},
    "found_files": {"reason", "examined"},
    "audit_listings": {"listed"},
    "cases": {"name", "found_at"},
    "case_entries": {"note"},
    "leaks": {"file"},
    "mailings": {"template"},
    "mailed_copies": {"reason"},
    "stream_requests": {"key", "answer"},
}
# Columns that hold only sipmark's own words. Most of a large ledger's jobs have no others.
_VOCABULARY = {"kind", "status", "before", "subject", "change", "worker"}
_DERIVED = {"plain_recipient"}  # erased with what it is made from
_EVIDENCE = frozenset({"report", "evidence"})  # the fields of a trace's result that lead to files
_FEWEST_DIGITS = 5  # in an identifier; a shorter number elsewhere is a year, a page or a count
_PAGE = 2000  # rows in one read, so that no transaction is long on a large ledger


@dataclass(frozen=True)
class AffectedCopy:
    """A copy that is the person's, or shows their name, as it was before the erasure."""

    number: int | None
    output: str | None
    addresses: frozenset[str]  # in its list's columns

    @classmethod
    def from_row(cls, row: Any) -> Self:
        return cls(row.number, row.output, frozenset(addresses_in(row.list_columns)))


@dataclass(frozen=True)
class Affected:
    copies: tuple[AffectedCopy, ...]  # the person's own
    stamped: tuple[AffectedCopy, ...]  # whoever has them: they show the name, or the person's order


class Name:
    """Whole words in any case, so `ann` is in `for-Ann.csv` but not in `Anna`.

    Where one of the `others` holds it, as `Ann Lee` does, it is that person who is meant. The
    path of the `store`, and its folders of hashes, mean nobody. `aliases` are the person's too.
    """

    def __init__(
        self,
        recipient: str,
        others: Iterable[str] = (),
        store: str = "",
        aliases: Collection[str] = (),
    ) -> None:
        self.forms, self.aliases = spellings(recipient), aliases
        own = _any_of(map(_as_in_file_names, _with_folders([*self.forms, *aliases])))
        self._own = re.compile(own, re.IGNORECASE)
        longer_names = [
            name for name in others if name not in self.forms and self._own.search(name)
        ]
        spared = _any_of(map(re.escape, _with_folders(longer_names))) if longer_names else "(?!)"
        if store:
            spared += f"|{re.escape(store.rstrip('/'))}/(?:(?:found|copies)/[0-9a-f]{{2}}/)?"
        self._either = re.compile(f"(?P<spared>{spared})|(?i:{own})")

    def is_in(self, value: Any) -> bool:
        """Whether text, or any text within JSON, mentions the person."""
        if isinstance(value, str):
            return bool(self._own.search(value)) and self.without(value) != value
        if isinstance(value, dict):
            return any(map(self.is_in, value.values()))
        return isinstance(value, list) and any(map(self.is_in, value))

    def without(self, text: str) -> str:
        return self._either.sub(lambda found: found["spared"] or GONE, text)

    def without_in_json(self, value: Any, field: str = "") -> Any:
        if isinstance(value, str):
            return self.without(value) if field in _FREE_TEXT else value
        if isinstance(value, list):
            return [self.without_in_json(item, field) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(recipient := value.get("recipient"), str):
            if recipient not in self.forms:
                return value  # the record of another's copy has to stay true
            value = value | {name: empty for name, empty in _PERSONAL.items() if name in value}
        return {name: self.without_in_json(item, name) for name, item in value.items()}


def _with_folders(names: Iterable[str]) -> list[str]:
    """Longest first, so that a recipient's folder goes with its digest."""
    texts = {text for name in names for text in (name, recipient_folder(name))}
    return sorted(texts, key=len, reverse=True)


def _as_in_file_names(text: str) -> str:
    """A pattern that allows for what becomes of blanks and signs there."""
    return "".join(
        re.escape(c) if c.isalnum() else "[ _.+-]" if c == " " else f"[{re.escape(c)}_]"
        for c in text
    )


def _any_of(patterns: Iterable[str]) -> str:
    return f"(?<!{_WORD})(?:{'|'.join(patterns)})(?!{_WORD})"


def name_among_recipients(db: Connection, recipient: str, store: Store) -> Name:
    everyone = select(Copy.recipient).where(Copy.recipient.is_not(None)).distinct()
    others = [name for name in db.scalars(everyone) if name]
    details = select(Copy.identifier, Copy.list_columns)
    is_theirs = Copy.recipient.in_(spellings(recipient))
    own = {
        text.casefold(): text
        for text in _details(db.execute(details.where(is_theirs)))
        if len(text) >= _FEWEST_DIGITS or not text.isdecimal()
    }
    if own:
        has_details = Copy.identifier.is_not(None) | Copy.list_columns.is_not(None)
        others += set(_details(db.execute(details.where(is_theirs.is_not(True), has_details))))
    # What another person has too, such as an office's address, stays.
    aliases = [own[text] for text in own.keys() - map(str.casefold, others)]
    return Name(recipient, others, store.root, aliases)


def _details(rows: Iterable[Any]) -> Iterator[str]:
    """The identifiers and addresses of these copies."""
    for identifier, columns in rows:
        yield from filter(None, ((identifier or "").strip(), *addresses_in(columns)))


def affected(db: Connection, name: Name) -> Affected:
    return _affected(_own_rows(db, name), _stamped_rows(db, name))


def _affected(own: Iterable[Any], stamped: Iterable[Any]) -> Affected:
    return Affected(*(tuple(map(AffectedCopy.from_row, rows)) for rows in (own, stamped)))


def _own_rows(db: Connection, name: Name) -> Sequence[Any]:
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


def erase_copies(db: Connection, keyring: Keyring, name: Name, store: Store) -> Affected:
    """Within `ledger.write(alone="orders")`. Gives the copies as they were."""
    stamped = _stamped_rows(db, name)
    if copies := _own_rows(db, name):
        _close_jobs(db, name)
        _erase_own_masters(db, name)
        _erase_aliases_in_cases(db, name)
        theirs = select(Copy.id).where(Copy.recipient.in_(name.forms))
        seals.forget(db, keyring, theirs)
        db.execute(delete(Download).where(Download.copy_id.in_(theirs)))
        db.execute(delete(MailedCopy).where(MailedCopy.copy_id.in_(theirs)))
        # A link that went on working would start a new record of what the person fetches.
        their_links = update(Link).where(Link.copy_id.in_(theirs))
        db.execute(their_links.values(revoked_at=now(), downloads=0, counted_at=None))
        erased = [_erased(copy, name, store) for copy in copies]
        db.execute(update(Copy).where(Copy.id == bindparam("copy")), erased)
    _erase_stamps(db, stamped, name, store)
    return _affected(copies, stamped)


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
    their_batches = select(Job.batch_id).where(theirs)
    db.execute(update(Batch).where(Batch.id.in_(their_batches)).values(key_digest=None))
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
    """In the notes on their own leak, even a short or shared identifier means the person."""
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


def _stamped_rows(db: Connection, name: Name) -> list[Any]:
    stamped = (
        select(Copy.id, Copy.number, Copy.output, Copy.recipient, Copy.sha256)
        .add_columns(Copy.stamp, Copy.asked_stamp, Copy.identifier, Copy.list_columns)
        .where(Copy.stamp.is_not(None))
    )
    return [copy for copy in db.execute(stamped.order_by(Copy.id)) if _shows(copy, name)]


def _shows(copy: Any, name: Name) -> bool:
    if copy.recipient not in name.forms:
        # There, the digits of a customer number are a date or the number of another order.
        return name.is_in(copy.stamp) and not any(map(str.isdecimal, name.forms))
    if name.is_in(copy.stamp) or placeholders_in(copy.asked_stamp) - {"date"}:
        return True
    # A shop may have filled in the line itself.
    details = filter(None, (copy.identifier, *(copy.list_columns or {}).values()))
    return any(Name(text.strip()).is_in(copy.stamp) for text in details if text.strip())


def _erase_stamps(db: Connection, stamped: list[Any], name: Name, store: Store) -> None:
    """So that no copy is made again with the name.

    The person's own copies lose their stamp. Other people's lose only the name.
    """
    for copy in stamped:
        left: dict[str, Any] = dict.fromkeys(("stamp", "asked_stamp", "stamp_pages", "stamp_style"))
        if copy.recipient not in name.forms:
            left = {
                "stamp": name.without(copy.stamp),
                "asked_stamp": name.without(copy.asked_stamp),
            }
        # The row comes first: a worker that adds the file after its removal waits for this change.
        db.execute(update(Copy).where(Copy.id == copy.id).values(left))
        # The store would go on handing out the name, and can make the copy again without it.
        if copy.output and store.is_copy_place(copy.output):
            with suppress(FileNotFoundError):
                places.remove(copy.output)
            if copy.sha256 and is_kept(db, copy.number):
                order_remake(db, copy.number)


@dataclass
class Mentions:
    """Rows by "table.column"."""

    erased: Counter[str] = field(default_factory=Counter)
    left: Counter[str] = field(default_factory=Counter)
    evidence_reports: int = 0


def erase_mentions(ledger: Ledger, name: Name, before: Mentions | None = None) -> Mentions:
    """What an earlier search has erased, `before`, is counted too."""
    mentions = replace(before or Mentions(), left=Counter())
    # Jobs first, as findings and answers are being made from them meanwhile.
    for table in sorted(_tables_with_text(), key=lambda table: table.name != "jobs"):
        for page in _rows_that_mention(ledger, table, name):
            with ledger.write() as db:
                key = _key(table)
                named = sa.select(table).where(key.in_(page)).order_by(key).with_for_update()
                for row in db.execute(named).mappings().all():
                    if changes := _changes(table, dict(row), name, mentions):
                        db.execute(table.update().where(key == row[key.name]).values(changes))
    return mentions


def clear_old_pages(ledger: Ledger) -> None:
    """Make the database discard the old versions of its rows."""
    with ledger.read() as db:
        if ledger.is_sqlite:
            db.exec_driver_sql("VACUUM")
            if db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]:
                raise UnavailableError("The ledger is too busy to empty its log", "Wait a moment.")
        else:
            # The planner's statistics keep samples of the values too.
            tables = ", ".join(f'"{table.name}"' for table in _tables_with_text())
            autocommit = db.execution_options(isolation_level="AUTOCOMMIT")
            autocommit.exec_driver_sql(f"VACUUM (ANALYZE) {tables}")


def _tables_with_text() -> list[sa.Table]:
    """Every table that can hold a name, including any that is added later."""
    models.load_all()
    return [table for table in Base.metadata.sorted_tables if _text_columns(table)]


def _text_columns(table: sa.Table) -> list[sa.Column[Any]]:
    kinds = AnyText | Place | sa.String | sa.JSON | JsonWithPlaces
    texts = (column for column in table.c if isinstance(column.type, kinds))
    return [column for column in texts if column.name not in _VOCABULARY | _DERIVED]


def _key(table: sa.Table) -> sa.ColumnElement[Any]:
    return next(iter(table.primary_key))


def _rows_that_mention(ledger: Ledger, table: sa.Table, name: Name) -> Iterator[Sequence[Any]]:
    key, columns = _key(table), _text_columns(table)
    filled = sa.select(key, *columns).where(sa.or_(*(column.is_not(None) for column in columns)))
    query = first = filled.order_by(key).limit(_PAGE)
    while True:
        with ledger.read() as db:
            page = db.execute(query).all()
        if naming := [row[0] for row in page if name.is_in(list(row[1:]))]:
            yield naming
        if len(page) < _PAGE:
            return
        query = first.where(key > page[-1][0])


def _changes(
    table: sa.Table, row: dict[str, Any], name: Name, mentions: Mentions
) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for column in (column.name for column in _text_columns(table) if name.is_in(row[column.name])):
        value = row[column]
        if column in _DESCRIPTIVE.get(table.name, ()):
            value = name.without(value) if isinstance(value, str) else name.without_in_json(value)
        if value != row[column]:
            changes[column] = value
            mentions.erased[f"{table.name}.{column}"] += 1
        if name.is_in(value):
            mentions.left[f"{table.name}.{column}"] += 1
    if table.name == "jobs" and changes and (files := _EVIDENCE.intersection(row["result"] or ())):
        # They show the name. The files go first, while the row still leads to them.
        changes["result"] = dict(changes.get("result", row["result"]))
        for file in files:
            with suppress(FileNotFoundError):
                places.remove(changes["result"].pop(file))
        mentions.evidence_reports += 1
    return changes
