"""Turning orders into copies: the earlier one that an order means, or a new number and place."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from posixpath import splitext
from typing import Any

from sqlalchemy import Connection, insert, select, update

from sipmark.errors import MarkedMasterError, RefusedError, UsageError
from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.kinds import Kind, Priority, Refusal
from sipmark.ledger import copy_hashes, keys, masters, omissions, people, seals
from sipmark.ledger.masters import FIRST_EDITION, Standing, StoredMaster
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now, spellings, storable, unaccented
from sipmark.records import (
    MOST_TEXT_BYTES,
    NUMBERS,
    CopyRequest,
    Json,
    Status,
)
from sipmark.stamping import wording
from sipmark.storage import places
from sipmark.storage.keyring import Keyring
from sipmark.storage.safe_names import collision_key

# The column for each field of a `CopyRequest`. It has the field's name, but for these three.
_RENAMED = {"methods": "asked_methods", "stamp": "asked_stamp", "columns": "list_columns"}
_COLUMNS = {
    f.name: _RENAMED.get(f.name, f.name) for f in fields(CopyRequest) if f.name != "listing"
}
WANTED = tuple(getattr(Copy, column) for column in _COLUMNS.values())
_ANY_TITLE = {"title": "{title}", "isbn": "{isbn}"}  # until an order meets its title


@dataclass(frozen=True)
class Order:
    """A wanted copy, with its master and its place. With no master, `refusal` says why."""

    source: str
    master: StoredMaster | None
    output: str
    wanted: CopyRequest
    refusal: str | None = None
    refusal_kind: str | None = None
    # Where it goes if `output` is the copy of another person, or order, of the same name.
    output_apart: str | None = None
    # Where an earlier order may have put it, such as under another normal form of the name.
    earlier_outputs: tuple[str, ...] = ()
    earlier_apart: str | None = None  # likewise for `output_apart`, as release 0.2.0 chose it
    # It takes the place of the person's copy of any edition, and not only of one from its source.
    by_title: bool = False
    is_named: bool = False  # the user chose `output`, so it gets no other name
    # Of a copy in the store: who ordered it, and whether its file stays between downloads.
    token_id: int | None = None
    kept: bool = False


@dataclass
class CopyRow:
    """A copy that has a place. One that is still to be inserted has no id."""

    id: int | None
    place: str
    output: str
    master_id: int
    first_edition: int
    source: str
    wanted: CopyRequest
    sha256: str | None = None
    methods: tuple[str, ...] | None = None
    replaced: bool = False


def record(
    db: Connection,
    keyring: Keyring,
    orders: Sequence[Order],
    priority: Priority,
    batch: int | None = None,
) -> list[int]:
    """Record a few hundred orders, within `ledger.write(alone="orders")`. Gives the jobs' ids.

    Every copy is ordered through here.
    """
    recorder = _OrderRecorder(db, keyring, orders)
    entries = [recorder.enter(order) for order in orders]
    recorder.insert_new_copies()
    common = {"kind": Kind.EMBED, "priority": priority.value, "batch_id": batch}
    jobs = [common | job | {"copy_id": copy.id} for copy, job in entries]
    return sorted(db.scalars(insert(Job).returning(Job.id), jobs))


def not_yet_had(db: Connection, orders: Sequence[Order]) -> list[Order]:
    """Those of a few hundred orders whose edition was never written for their recipient."""
    names = {name for order in orders for name in _names(order.wanted) if name}
    to_them: Any = Copy.recipient.in_(names)
    if not all(order.wanted.recipient for order in orders):
        to_them |= Copy.recipient.is_(None)
    editions = Master.sha256.in_({order.master.sha256 for order in orders if order.master})
    written = select(Master.sha256, *WANTED).join_from(Copy, Master).where(editions, to_them)
    had = defaultdict(list)
    for row in db.execute(written.where(Copy.sha256.is_not(None), Copy.purged_at.is_(None))):
        had[row.sha256, row.recipient].append(wanted_in(row))
    return [
        order
        for order in orders
        if not order.master
        or not any(
            people.is_same_person(copy, order.wanted)
            for name in _names(order.wanted)
            for copy in had.get((order.master.sha256, name), ())
        )
    ]


def _names(wanted: CopyRequest) -> set[str] | set[None]:
    return spellings(wanted.recipient) if wanted.recipient else {None}


def wanted_in(row: Any) -> CopyRequest:
    """What was asked for, from a row with the columns `WANTED`."""
    stored = {name: getattr(row, column) for name, column in _COLUMNS.items()}
    stored["columns"] = stored["columns"] or {}
    return CopyRequest(**stored)


def place_of(output: str) -> str:
    return hashlib.sha256(collision_key(output).encode()).hexdigest()[:32]


def choices(output: str, source: str) -> dict[str, str]:
    """Outputs by place: the one asked for, and a fallback for when another source has that."""
    stem, suffix = splitext(output)
    fallback = f"{stem}~{hashlib.sha256(source.encode()).hexdigest()[:8]}{suffix}"
    return {place_of(output): output, place_of(fallback): fallback}


class _OrderRecorder:
    def __init__(self, db: Connection, keyring: Keyring, orders: Sequence[Order]) -> None:
        self._db, self._keyring = db, keyring
        self._key_id = keys.current(db)
        stored = [order.master for order in orders if order.master]
        self._standings = masters.standings(db, masters.record(db, stored))
        self._issued = copy_hashes.numbers_by_hash(db, list(self._standings))
        self._choices = {
            (output, order.source): self._choices_for(order, output)
            for order in orders
            for output in (*_outputs_apart(order), order.output, *order.earlier_outputs)
            if order.master
        }
        self._places = _Places(db, (place for among in self._choices.values() for place in among))
        drawn = {secrets.randbelow(len(NUMBERS)) + NUMBERS.start for _ in range(len(orders) + 8)}
        taken = db.scalars(select(Copy.number).where(Copy.number.in_(drawn)))
        self._unused = drawn.difference(taken, (order.wanted.number for order in orders))
        self._new: dict[int, tuple[CopyRow, Json]] = {}

    def _choices_for(self, order: Order, output: str) -> dict[str, str]:
        if order.is_named:
            return {place_of(output): output}
        if order.by_title and order.master:  # several titles may have come from one path
            return choices(output, str(self._standings[order.master.sha256].first_edition))
        return choices(output, storable(order.source))

    def enter(self, order: Order) -> tuple[Any, Json]:
        """The order's copy, whose id comes later if it is new, and the values of its job."""
        job: Json = dict.fromkeys(("master_id", "reason", "result", "request", "finished_at"))
        remarks = people.remarks_on_secrets(order.wanted.columns)
        if remarks:
            columns = people.without_secrets(order.wanted.columns)
            order = replace(order, wanted=replace(order.wanted, columns=columns))
        try:
            copy = self._copy_for(order)
        except RefusedError as error:
            reason = order.refusal or str(error)
            unplaced = self._db.execute(insert(Copy).returning(Copy.id), self._row(order)).one()
            return unplaced, job | {
                "status": Status.REFUSED,
                "reason": reason,
                "result": Refusal(order.refusal_kind or error.kind).as_json(),
                "finished_at": now(),
            }
        asked = {"remark": " ".join(remarks)} if remarks else {}
        if copy.source != storable(order.source):
            asked["source"] = storable(order.source)
        job["request"] = asked or None
        return copy, job | {"status": Status.QUEUED, "master_id": copy.master_id}

    def insert_new_copies(self) -> None:
        if self._new:
            rows = [row for _, row in self._new.values()]
            for added in self._db.execute(insert(Copy).returning(Copy.id, Copy.number), rows):
                self._new[added.number][0].id = added.id
            new = {copy.id: copy.wanted for copy, _ in self._new.values() if copy.id}
            seals.add(self._db, self._keyring, list(new))
            partial = [id for id, wanted in new.items() if wanted.methods or wanted.keep_images]
            omissions.seal_orders(self._db, self._keyring, partial)

    def _copy_for(self, order: Order) -> CopyRow:
        if order.master is None:
            raise RefusedError("It has no master")
        if number := self._issued.get(order.master.sha256):
            # Its copies would carry both numbers, and so accuse the first recipient too.
            raise MarkedMasterError(f"It is itself copy {number}", "Mark its master instead.")
        master = self._standings[order.master.sha256]
        master.check_orderable()
        try:
            details = _details(order.wanted, master.placeholders)
        except UsageError as error:  # its stamp has an ISBN, and the title none
            raise RefusedError(error.cause, error.remedy) from None
        among = self._places_for(order, master)
        if earlier := self._places.earlier(among, master.id, order.wanted):
            self._order_again(earlier, order.wanted, details)
            return earlier
        place = self._places.free(among, master, order)
        number = self._number(order.wanted.number)
        own = {"place": place, "output": among[place], "master_id": master.id, "number": number}
        of_title = master.id, master.first_edition, storable(order.source)
        copy = CopyRow(None, place, among[place], *of_title, replace(order.wanted, number=number))
        self._places.add(copy)
        self._new[number] = copy, self._row(order) | details | own
        return copy

    def _places_for(self, order: Order, master: Standing) -> dict[str, str]:
        """Where the person's own copy is. Else the usual place, unless a namesake has that."""
        wanted = order.wanted
        apart = [self._choices[output, order.source] for output in _outputs_apart(order)]
        spelled = [self._choices[o, order.source] for o in (order.output, *order.earlier_outputs)]
        for among in (*apart, *spelled):
            held = self._places.earlier(among, master.id, wanted)
            if held and not people.is_anothers(held.wanted, wanted):
                return among
        used = (among for among in spelled if self._places.earlier(among, master.id, wanted))
        usual = next(used, spelled[0])
        namesakes = (
            held
            for held in self._places.under_name(usual, wanted)
            if held.master_id == master.id
            or not (held.replaced or people.is_same_person(held.wanted, wanted))
        )
        return apart[0] if apart and not all(map(self._may_change, namesakes)) else usual

    def _order_again(self, copy: CopyRow, wanted: CopyRequest, details: Json) -> None:
        """Once a file may carry its number, nothing about its recipient is added or changed."""
        had, difference = copy.wanted, _difference(copy, wanted)
        changes: Json = {"break_signatures": True} if wanted.break_signatures else {}
        asked = wanted.methods, wanted.identifier, wanted.columns
        unsettled = (
            difference or had.number is None or asked != (had.methods, had.identifier, had.columns)
        )
        if unsettled and self._may_change(copy):
            if had.number is None or wanted.number not in (None, had.number):
                changes["number"] = self._number(wanted.number)
            changes |= details
        elif difference:
            cause = f"{copy.output} is already this recipient's copy, with {difference}"
            raise RefusedError(cause, "Choose another --out for a second copy.")
        elif people.is_anothers(had, wanted):
            cause = f"{copy.output} is already the copy of someone of this name with other details"
            raise RefusedError(cause, "Choose another --out for a second copy.")
        if copy.id is not None:
            self._places.in_hand.add(copy.id)
            if changes:
                seals.change(self._db, self._keyring, copy.id, changes)
            if details.keys() <= changes.keys():
                omissions.seal_orders(self._db, self._keyring, [copy.id])

    def _may_change(self, copy: CopyRow) -> bool:
        if copy.id is None or copy.sha256 or copy.id in self._places.in_hand:
            return False
        return never_written(self._db, copy.id)

    def _number(self, given: int | None) -> int:
        if given is None:
            return self._unused.pop()
        owner = self._db.scalar(select(Copy.id).where(Copy.number == given))
        free = owner is None or (
            owner not in self._places.in_hand and never_written(self._db, owner)
        )
        if given in self._new or not free:
            raise RefusedError(f"Another copy has the number {given}", "Choose another number.")
        if owner is not None:
            self._db.execute(update(Copy).where(Copy.id == owner).values(number=None))
            seals.withdraw(self._db, [owner])
        return given

    def _row(self, order: Order) -> Json:
        source = storable(order.source).encode()[:MOST_TEXT_BYTES].decode(errors="ignore")
        recipient = order.wanted.recipient
        plain = recipient and unaccented(recipient)
        return {
            "source": source,
            "source_name": places.name(source),
            "recipient": recipient,
            "plain_recipient": None if plain == recipient else plain,
            **_details(order.wanted, _ANY_TITLE),
            "break_signatures": order.wanted.break_signatures,
            "token_id": order.token_id,
            "kept_since": now() if order.kept else None,
            "key_id": self._key_id,
            "format_version": CURRENT_FORMAT.version,
        }


class _Places:
    """The copies at some places, read at once and updated as orders are placed."""

    def __init__(self, db: Connection, places: Iterable[str]) -> None:
        self._db = db
        self._copies: dict[str, list[CopyRow]] = defaultdict(list)
        self.in_hand: set[int] = set()  # copies ordered again in this very transaction
        found = select(Copy.id, Copy.place, Copy.output, Copy.master_id, Copy.source, *WANTED)
        found = found.add_columns(Copy.sha256, Copy.methods, Copy.replaced_at)
        found = found.add_columns(FIRST_EDITION.label("first")).join_from(Copy, Master)
        for row in db.execute(found.where(Copy.place.in_(list(places)))):
            where = row.place, row.output, row.master_id, row.first, row.source
            written = row.sha256, row.methods, row.replaced_at is not None
            self.add(CopyRow(row.id, *where, wanted_in(row), *written))

    def add(self, copy: CopyRow) -> None:
        self._copies[copy.place].append(copy)

    def under_name(self, among: dict[str, str], wanted: CopyRequest) -> list[CopyRow]:
        """The copies at these places for anyone of this name."""
        names = _names(wanted)
        return [
            held
            for place, output in among.items()
            for held in self._copies[place]
            if held.output == output and held.wanted.recipient in names
        ]

    def earlier(self, among: dict[str, str], master_id: int, wanted: CopyRequest) -> CopyRow | None:
        """The one of those that has this content, if there is one."""
        return next((c for c in self.under_name(among, wanted) if c.master_id == master_id), None)

    def free(self, among: dict[str, str], master: Standing, order: Order) -> str:
        """The first place that holds nothing, or only an edition that this one replaces."""
        for place, output in among.items():
            if not any(self._blocks(held, output, master, order) for held in self._copies[place]):
                return place
        remedy = f"Choose another --out{' or --name' if order.is_named else ''}."
        raise RefusedError("Other copies already have this copy's place", remedy)

    def _blocks(self, held: CopyRow, output: str, master: Standing, order: Order) -> bool:
        if held.master_id == master.id:
            return True
        if order.by_title:
            is_theirs = held.wanted.recipient in _names(order.wanted)
            is_theirs = is_theirs and people.is_same_person(held.wanted, order.wanted)
            same_title = held.first_edition == master.first_edition
            # Another title's copy, as of an edition that was detached, only once it is taken away.
            gives_way = held.replaced or (is_theirs and (same_title or _is_taken_away(held, order)))
        else:
            gives_way = held.source == storable(order.source)
        if gives_way and held.output == output:
            return False
        if held.id is None or held.sha256 or held.id in self.in_hand:
            return True
        return not never_written(self._db, held.id)


def _is_taken_away(copy: CopyRow, order: Order) -> bool:
    with suppress(OSError):
        return order.is_named and copy.sha256 is not None and not places.exists(copy.output)
    return False


def _outputs_apart(order: Order) -> list[str]:
    return [output for output in (order.output_apart, order.earlier_apart) if output]


def never_written(db: Connection, copy_id: int) -> bool:
    """Whether each try at a copy ended in a refusal, so that no file can carry its number."""
    tried = (Job.status != Status.REFUSED) | (Job.claims - Job.returns > 1)
    return db.scalar(select(Job.id).where(Job.copy_id == copy_id, tried).limit(1)) is None


def _details(wanted: CopyRequest, of_title: Mapping[str, str]) -> Json:
    """What a later order may still change while no file has been written."""
    settled_apart = "recipient", "number", "break_signatures"
    row = {c: getattr(wanted, name) for name, c in _COLUMNS.items() if name not in settled_apart}
    return row | {"list_columns": wanted.columns or None, "stamp": stamp_line(wanted, of_title)}


def stamp_line(wanted: CopyRequest, of_title: Mapping[str, str] = _ANY_TITLE) -> str | None:
    """What the stamp says on a copy that is ordered now."""
    return wanted.stamp and filled_in(wanted.stamp, wanted, of_title)


def filled_in(
    text: str, wanted: CopyRequest, of_title: Mapping[str, str], what: str = "stamp"
) -> str:
    """A text with a stamp's placeholders. A list's own column `title` or `isbn` comes first."""
    listed = wanted.listing.placeholders if wanted.listing else {}
    values = {name: value for name, value in of_title.items() if name not in listed}
    values |= people.without_secrets(wanted.columns)
    return wording.expanded(text, wanted.recipient, wanted.identifier, values, now().date(), what)


def _stamp_of(wanted: CopyRequest) -> object:
    return wanted.stamp, wanted.stamp_pages, wanted.stamp_style


def _difference(copy: CopyRow, wanted: CopyRequest) -> str | None:
    """What an earlier copy has that keeps it from being the wanted one, in words."""
    had = copy.wanted
    methods = ", ".join(copy.methods or had.methods or ["that it can carry"])
    differences = {
        f"the number {had.number}": wanted.number not in (None, had.number),
        f"the methods {methods}": wanted.methods
        and wanted.methods not in (had.methods, copy.methods),
        f"the identifier {had.identifier}": had.identifier
        and wanted.identifier not in (None, had.identifier),
        "another stamp" if had.stamp else "no stamp": _stamp_of(wanted) != _stamp_of(had),
        "marks in its images allowed": wanted.keep_images and not had.keep_images,
    }
    return next((what for what, differs in differences.items() if differs), None)
