"""Where a new copy goes, or which earlier copy an order means."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from posixpath import splitext

from sqlalchemy import Connection, select

from sipmark.errors import RefusedError
from sipmark.jobs.contracts import Status
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import spellings
from sipmark.storage.safe_names import collision_key

_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+")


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
