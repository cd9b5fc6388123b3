"""Turning orders into copies: the earlier one that an order means, or a new number and place."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from posixpath import splitext
from typing import Any

from sqlalchemy import Connection, insert, select, update

from sipmark.errors import MarkedMasterError, RefusedError
from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.kinds import Kind, Priority, Refusal
from sipmark.ledger import copy_hashes, keys, masters, seals
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now, spellings, storable, unaccented
from sipmark.records import (
    MOST_TEXT_BYTES,
    NUMBERS,
    CopyRequest,
    Json,
    Listing,
    Status,
    addresses_in,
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
    source: str
    wanted: CopyRequest
    sha256: str | None = None
    methods: tuple[str, ...] | None = None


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
        self._master_ids = masters.record(db, stored)
        self._issued = copy_hashes.numbers_by_hash(db, list(self._master_ids))
        self._choices = {
            (output, order.source): choices(output, storable(order.source))
            for order in orders
            for output in (order.output, order.output_apart, *order.earlier_outputs)
            if order.master and output
        }
        self._places = _Places(db, (place for among in self._choices.values() for place in among))
        drawn = {secrets.randbelow(len(NUMBERS)) + NUMBERS.start for _ in range(len(orders) + 8)}
        taken = db.scalars(select(Copy.number).where(Copy.number.in_(drawn)))
        self._unused = drawn.difference(taken, (order.wanted.number for order in orders))
        self._new: dict[int, tuple[CopyRow, Json]] = {}

    def enter(self, order: Order) -> tuple[Any, Json]:
        """The order's copy, whose id comes later if it is new, and the values of its job."""
        job: Json = dict.fromkeys(("master_id", "reason", "result", "request", "finished_at"))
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
        if copy.source != storable(order.source):
            job["request"] = {"source": storable(order.source)}
        return copy, job | {"status": Status.QUEUED, "master_id": copy.master_id}

    def insert_new_copies(self) -> None:
        if self._new:
            rows = [row for _, row in self._new.values()]
            for added in self._db.execute(insert(Copy).returning(Copy.id, Copy.number), rows):
                self._new[added.number][0].id = added.id
            seals.add(self._db, self._keyring, [c.id for c, _ in self._new.values() if c.id])

    def _copy_for(self, order: Order) -> CopyRow:
        if order.master is None:
            raise RefusedError("It has no master")
        if number := self._issued.get(order.master.sha256):
            # Its copies would carry both numbers, and so accuse the first recipient too.
            raise MarkedMasterError(f"It is itself copy {number}", "Mark its master instead.")
        master_id = self._master_ids[order.master.sha256]
        among = self._places_for(order, master_id)
        if earlier := self._places.earlier(among, master_id, order.wanted.recipient):
            self._order_again(earlier, order.wanted)
            return earlier
        source = storable(order.source)
        place = self._places.free(among, master_id, source)
        number = self._number(order.wanted.number)
        own = {"place": place, "output": among[place], "master_id": master_id, "number": number}
        wanted = replace(order.wanted, number=number)
        copy = CopyRow(None, place, among[place], master_id, source, wanted)
        self._places.add(copy)
        self._new[number] = copy, self._row(order) | own
        return copy

    def _places_for(self, order: Order, master_id: int) -> dict[str, str]:
        spelled = [self._choices[o, order.source] for o in (order.output, *order.earlier_outputs)]
        used = (
            among
            for among in spelled
            if self._places.earlier(among, master_id, order.wanted.recipient)
        )
        usual = next(used, spelled[0])
        if order.output_apart is None:
            return usual
        apart = self._choices[order.output_apart, order.source]
        if self._places.earlier(apart, master_id, order.wanted.recipient):
            return apart
        held = self._places.earlier(usual, master_id, order.wanted.recipient)
        if held and _is_anothers(held.wanted, order.wanted) and not self._may_change(held):
            return apart
        return usual

    def _order_again(self, copy: CopyRow, wanted: CopyRequest) -> None:
        had, difference = copy.wanted, _difference(copy, wanted)
        changes: Json = {"break_signatures": True} if wanted.break_signatures else {}
        asked = wanted.methods, wanted.identifier, wanted.columns
        unsettled = (
            difference or had.number is None or asked != (had.methods, had.identifier, had.columns)
        )
        if unsettled and self._may_change(copy):
            if had.number is None or wanted.number not in (None, had.number):
                changes["number"] = self._number(wanted.number)
            changes |= _details(wanted)
        elif difference:
            cause = f"{copy.output} is already this recipient's copy, with {difference}"
            raise RefusedError(cause, "Choose another --out for a second copy.")
        else:
            changes |= _additions(had, wanted)
        if copy.id is not None:
            self._places.in_hand.add(copy.id)
            if changes:
                seals.change(self._db, self._keyring, copy.id, changes)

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
            **_details(order.wanted),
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
        found = found.add_columns(Copy.sha256, Copy.methods).where(Copy.place.in_(list(places)))
        for row in db.execute(found):
            where = row.place, row.output, row.master_id, row.source
            self.add(CopyRow(row.id, *where, wanted_in(row), row.sha256, row.methods))

    def add(self, copy: CopyRow) -> None:
        self._copies[copy.place].append(copy)

    def earlier(
        self, among: dict[str, str], master_id: int, recipient: str | None
    ) -> CopyRow | None:
        """The copy of this content for this recipient at this place, if there is one."""
        names = spellings(recipient) if recipient else {None}
        for place, output in among.items():
            for held in self._copies[place]:
                same = (held.master_id, held.output) == (master_id, output)
                if same and held.wanted.recipient in names:
                    return held
        return None

    def free(self, among: dict[str, str], master_id: int, source: str) -> str:
        """The first place that holds nothing, or only another edition of the same source."""
        for place, output in among.items():
            if not any(
                self._blocks(held, output, master_id, source) for held in self._copies[place]
            ):
                return place
        raise RefusedError("Other copies already have this copy's place", "Choose another --out.")

    def _blocks(self, held: CopyRow, output: str, master_id: int, source: str) -> bool:
        if held.master_id == master_id:
            return True
        if (held.source, held.output) == (source, output):
            return False
        if held.id is None or held.sha256 or held.id in self.in_hand:
            return True
        return not never_written(self._db, held.id)


def never_written(db: Connection, copy_id: int) -> bool:
    """Whether each try at a copy ended in a refusal, so that no file can carry its number."""
    tried = (Job.status != Status.REFUSED) | (Job.claims - Job.returns > 1)
    return db.scalar(select(Job.id).where(Job.copy_id == copy_id, tried).limit(1)) is None


def _details(wanted: CopyRequest) -> Json:
    """What a later order may still change while no file has been written."""
    settled_apart = "recipient", "number", "break_signatures"
    row = {c: getattr(wanted, name) for name, c in _COLUMNS.items() if name not in settled_apart}
    return row | {"list_columns": wanted.columns or None, "stamp": stamp_line(wanted)}


def stamp_line(wanted: CopyRequest) -> str | None:
    """What the stamp says on a copy that is ordered now."""
    values = wanted.recipient, wanted.identifier, wanted.columns
    return wanted.stamp and wording.expanded(wanted.stamp, *values, now().date())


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
        "another stamp" if had.stamp else "no stamp": (wanted.stamp, wanted.stamp_pages)
        != (had.stamp, had.stamp_pages),
        "marks in its images allowed": wanted.keep_images and not had.keep_images,
    }
    return next((what for what, differs in differences.items() if differs), None)


def _additions(had: CopyRequest, wanted: CopyRequest) -> Json:
    """What a later order may add to a copy's record. What is recorded already stays."""
    added: Json = {}
    if wanted.identifier and not had.identifier:
        added["identifier"] = wanted.identifier
    if wanted.columns and not had.columns:
        added["list_columns"] = wanted.columns
    return added


def _is_anothers(had: CopyRequest, wanted: CopyRequest) -> bool:
    """Whether a copy under the same name is that of another person, or of another order."""
    listing = wanted.listing or Listing()
    if listing.has_close_namesake:
        return (had.identifier, had.columns) != (wanted.identifier, wanted.columns)
    # Other columns, such as a status, may change from one export of a list to the next.
    theirs, ours = addresses_in(had.columns), addresses_in(wanted.columns)
    if listing.has_namesake:  # so a copy that does not say whose it is may be either's
        return (had.identifier, theirs) != (wanted.identifier, ours)
    if had.identifier and wanted.identifier and had.identifier != wanted.identifier:
        return True
    return bool(theirs and ours) and not (theirs <= ours or ours <= theirs)
