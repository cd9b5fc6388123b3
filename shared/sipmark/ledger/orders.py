"""Turning orders into copies with numbers, and a job for each."""

import hashlib
import re
import secrets
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from posixpath import splitext
from typing import Any

from sqlalchemy import Connection, insert, select, update

from sipmark.errors import MarkedMasterError, RefusedError
from sipmark.formats import CURRENT_FORMAT
from sipmark.jobs.kinds import MOST_TEXT_BYTES, NUMBERS, Json, Kind, Priority, Status, refusal_of
from sipmark.ledger import keys, masters, seals
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now, spellings, storable, unaccented
from sipmark.records import CopyRequest
from sipmark.stamping import wording
from sipmark.storage import places
from sipmark.storage.keyring import Keyring
from sipmark.storage.safe_names import collision_key

# MERGED Where a new copy goes, or which earlier copy an order means.
_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+")

# The column for each field of a `CopyRequest`. It has the field's name, but for these three.
_RENAMED = {"methods": "asked_methods", "stamp": "asked_stamp", "columns": "list_columns"}
_COLUMNS = {
    f.name: _RENAMED.get(f.name, f.name) for f in fields(CopyRequest) if f.name != "listing"
}
WANTED = tuple(getattr(Copy, column) for column in _COLUMNS.values())


def wanted_in(row: Any) -> CopyRequest:
    """What was asked for, from a row with the columns `WANTED`."""
    stored = {name: getattr(row, column) for name, column in _COLUMNS.items()}
    stored["columns"] = stored["columns"] or {}
    return CopyRequest(**stored)


@dataclass
class Holder:
    """A copy that has a place. One that is still to be inserted has no id."""

    id: int | None
    place: str
    output: str
    master_id: int
    source: str
    recipient: str | None
    number: int | None
    asked_methods: tuple[str, ...] | None
    identifier: str | None
    list_columns: dict[str, str] | None
    keep_images: bool
    asked_stamp: str | None
    stamp_pages: str | None
    sha256: str | None = None
    methods: tuple[str, ...] | None = None


def addresses_in(columns: Mapping[str, str] | None) -> set[str]:
    """The email addresses among a row's values. They tell people of one name apart."""
    return {value.casefold() for value in (columns or {}).values() if _ADDRESS.fullmatch(value)}


def place_of(output: str) -> str:
    return hashlib.sha256(collision_key(output).encode()).hexdigest()[:32]


def choices(output: str, source: str) -> dict[str, str]:
    """Outputs by place: the one asked for, and a fallback for when another source has that."""
    stem, suffix = splitext(output)
    fallback = f"{stem}~{hashlib.sha256(source.encode()).hexdigest()[:8]}{suffix}"
    return {place_of(output): output, place_of(fallback): fallback}


class Places:
    """The holders of some places, read at once and updated as orders are placed."""

    def __init__(self, db: Connection, places: Iterable[str]) -> None:
        self._db = db
        self._holders: dict[str, list[Holder]] = defaultdict(list)
        self.in_hand: set[int] = set()  # copies ordered again in this very transaction
        columns = (getattr(Copy, name) for name in Holder.__dataclass_fields__)
        for row in db.execute(select(*columns).where(Copy.place.in_(list(places)))):
            self.add(Holder(*row))

    def add(self, holder: Holder) -> None:
        self._holders[holder.place].append(holder)

    def earlier(
        self, among: dict[str, str], master_id: int, recipient: str | None
    ) -> Holder | None:
        """The copy of this content for this recipient at this place, if there is one."""
        names = spellings(recipient) if recipient else {None}
        for place, output in among.items():
            for held in self._holders[place]:
                if (held.master_id, held.output) == (master_id, output) and held.recipient in names:
                    return held
        return None

    def free(self, among: dict[str, str], master_id: int, source: str) -> str:
        """The first place that holds nothing, or only another edition of the same source."""
        for place, output in among.items():
            if not any(
                self._blocks(held, output, master_id, source) for held in self._holders[place]
            ):
                return place
        raise RefusedError("Other copies already have this copy's place", "Choose another --out.")

    def _blocks(self, held: Holder, output: str, master_id: int, source: str) -> bool:
        if held.master_id == master_id:
            return True
        if (held.source, held.output) == (source, output):
            return False
        if held.id is None or held.sha256 or held.id in self.in_hand:
            return True
        return not never_written(self._db, held.id)


def never_written(db: Connection, copy_id: int) -> bool:
    """Whether each try at a copy ended in a refusal, so that no file can carry its number."""
    tried = (Job.status != Status.REFUSED) | (Job.claims > 1)
    return db.scalar(select(Job.id).where(Job.copy_id == copy_id, tried).limit(1)) is None


@dataclass(frozen=True)
class Order:
    """One copy that someone wants. With no master, `refusal` says why there is none."""

    source: str
    master: StoredMaster | None
    output: str
    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None
    break_signatures: bool = False
    refusal: str | None = None
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # the rest of its list's row
    keep_images: bool = False
    stamp: str | None = None  # with its placeholders
    stamp_pages: str | None = None
    # Where it goes if `output` is the copy of another person, or order, of the same name.
    output_apart: str | None = None
    has_namesake: bool = False  # in its own list
    has_close_namesake: bool = False  # one with the same identifier and addresses too
    # Where an earlier order may have put it, such as under another normal form of the name.
    earlier_outputs: tuple[str, ...] = ()


def record(
    db: Connection,
    keyring: Keyring,
    orders: Sequence[Order],
    priority: Priority,
    batch: int | None = None,
) -> list[int]:
    """Record a few hundred orders, within `ledger.write(alone="orders")`. Gives the jobs' ids."""
    recorder = _OrderRecorder(db, keyring, orders)
    entries = [recorder.enter(order) for order in orders]
    recorder.insert_new_copies()
    common = {"kind": Kind.EMBED, "priority": priority.value, "batch_id": batch}
    jobs = [common | job | {"copy_id": copy.id} for copy, job in entries]
    return sorted(db.scalars(insert(Job).returning(Job.id), jobs))


class _OrderRecorder:
    def __init__(self, db: Connection, keyring: Keyring, orders: Sequence[Order]) -> None:
        self._db, self._keyring = db, keyring
        self._key_id = keys.current(db)
        stored = [order.master for order in orders if order.master]
        self._master_ids = masters.record(db, stored)
        issued = select(Copy.sha256, Copy.number).where(Copy.sha256.in_(self._master_ids))
        self._issued = {row.sha256: row.number for row in db.execute(issued)}
        self._choices = {
            (output, order.source): choices(output, storable(order.source))
            for order in orders
            for output in (order.output, order.output_apart, *order.earlier_outputs)
            if order.master and output
        }
        self._places = Places(db, (place for among in self._choices.values() for place in among))
        drawn = {secrets.randbelow(len(NUMBERS)) + NUMBERS.start for _ in range(len(orders) + 8)}
        taken = db.scalars(select(Copy.number).where(Copy.number.in_(drawn)))
        self._unused = drawn.difference(taken, (order.number for order in orders))
        self._new: dict[int, tuple[Holder, Json]] = {}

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
                "result": refusal_of(error).result,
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

    def _copy_for(self, order: Order) -> Holder:
        if order.master is None:
            raise RefusedError("It has no master")
        if number := self._issued.get(order.master.sha256):
            # Its copies would carry both numbers, and so accuse the first recipient too.
            raise MarkedMasterError(f"It is itself copy {number}", "Mark its master instead.")
        master_id = self._master_ids[order.master.sha256]
        among = self._places_for(order, master_id)
        if earlier := self._places.earlier(among, master_id, order.recipient):
            self._order_again(earlier, order)
            return earlier
        source = storable(order.source)
        place = self._places.free(among, master_id, source)
        number = self._number(order.number)
        own = {"place": place, "output": among[place], "master_id": master_id, "number": number}
        details = order.recipient, number, order.methods, order.identifier
        options = order.columns, order.keep_images, order.stamp, order.stamp_pages
        copy = Holder(None, place, among[place], master_id, source, *details, *options)
        self._places.add(copy)
        self._new[number] = copy, self._row(order) | own
        return copy

    def _places_for(self, order: Order, master_id: int) -> dict[str, str]:
        spelled = [self._choices[o, order.source] for o in (order.output, *order.earlier_outputs)]
        used = (
            among for among in spelled if self._places.earlier(among, master_id, order.recipient)
        )
        usual = next(used, spelled[0])
        if order.output_apart is None:
            return usual
        apart = self._choices[order.output_apart, order.source]
        if self._places.earlier(apart, master_id, order.recipient):
            return apart
        held = self._places.earlier(usual, master_id, order.recipient)
        return apart if held and _is_anothers(held, order) and not self._may_change(held) else usual

    def _order_again(self, copy: Holder, order: Order) -> None:
        changes: Json = {"break_signatures": True} if order.break_signatures else {}
        methods = copy.methods or copy.asked_methods
        differences = {
            f"the number {copy.number}": order.number not in (None, copy.number),
            f"the methods {', '.join(methods or ['that it can carry'])}": order.methods
            and order.methods not in (copy.asked_methods, copy.methods),
            f"the identifier {copy.identifier}": copy.identifier
            and order.identifier not in (None, copy.identifier),
            "another stamp" if copy.asked_stamp else "no stamp": (order.stamp, order.stamp_pages)
            != (copy.asked_stamp, copy.stamp_pages),
            "marks in its images allowed": order.keep_images and not copy.keep_images,
        }
        difference = next((what for what, differs in differences.items() if differs), None)
        asked = order.methods, order.identifier, order.columns or None
        unsettled = (
            difference
            or copy.number is None
            or asked != (copy.asked_methods, copy.identifier, copy.list_columns)
        )
        if unsettled and self._may_change(copy):
            if copy.number is None or order.number not in (None, copy.number):
                changes["number"] = self._number(order.number)
            changes |= _details(order)
        elif difference:
            cause = f"{copy.output} is already this recipient's copy, with {difference}"
            raise RefusedError(cause, "Choose another --out for a second copy.")
        else:
            changes |= _additions(copy, order)
        if copy.id is not None:
            self._places.in_hand.add(copy.id)
            if changes:
                seals.change(self._db, self._keyring, copy.id, changes)

    def _may_change(self, copy: Holder) -> bool:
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
        plain = order.recipient and unaccented(order.recipient)
        return {
            "source": source,
            "source_name": places.name(source),
            "recipient": order.recipient,
            "plain_recipient": None if plain == order.recipient else plain,
            **_details(order),
            "break_signatures": order.break_signatures,
            "key_id": self._key_id,
            "format_version": CURRENT_FORMAT.version,
        }


def _details(order: Order) -> Json:
    """What a later order may still change while no file has been written."""
    values = order.recipient, order.identifier, order.columns
    return {
        "identifier": order.identifier,
        "list_columns": order.columns or None,
        "asked_methods": order.methods,
        "keep_images": order.keep_images,
        "asked_stamp": order.stamp,
        "stamp": order.stamp and wording.expanded(order.stamp, *values, now().date()),
        "stamp_pages": order.stamp_pages,
    }


def _additions(copy: Holder, order: Order) -> Json:
    """What a later order may add to a copy's record. What is recorded already stays."""
    added: Json = {}
    if order.identifier and not copy.identifier:
        added["identifier"] = order.identifier
    if order.columns and not copy.list_columns:
        added["list_columns"] = order.columns
    return added


def _is_anothers(copy: Holder, order: Order) -> bool:
    """Whether a copy under the same name is that of another person, or of another order."""
    if order.has_close_namesake:
        return (copy.identifier, copy.list_columns or {}) != (order.identifier, order.columns)
    # Other columns, such as a status, may change from one export of a list to the next.
    theirs, ours = addresses_in(copy.list_columns), addresses_in(order.columns)
    if order.has_namesake:  # so a copy that does not say whose it is may be either's
        return (copy.identifier, theirs) != (order.identifier, ours)
    if copy.identifier and order.identifier and copy.identifier != order.identifier:
        return True
    return bool(theirs and ours) and not (theirs <= ours or ours <= theirs)
