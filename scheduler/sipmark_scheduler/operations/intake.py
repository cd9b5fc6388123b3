"""Taking in a catalogue: which files are new titles, new editions, or known already."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from sipmark import isbn
from sipmark.app.system import System
from sipmark.errors import MarkedMasterError, RefusedError, UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger import file_hashes, masters, titles
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.file_hashes import Sighting
from sipmark.ledger.masters import Standing, StoredMaster
from sipmark.ledger.queue import batches
from sipmark.ledger.queue.results import JobResult
from sipmark.ledger.titles import Naming
from sipmark.ledger.values import storable
from sipmark.records import Json, Status
from sipmark.storage import places
from sipmark_scheduler.operations.file_hashes import look
from sipmark_scheduler.operations.orders import store_master
from sipmark_scheduler.operations.plan import chunks
from sipmark_scheduler.operations.sources import (
    PassedOver,
    Source,
    roots_of,
    spelled_as_stored,
    walk,
)
from sipmark_scheduler.operations.titles import checked_naming

log = logging.getLogger(__name__)

Change = Literal["added", "edition", "unchanged", "refused"]


@dataclass(frozen=True)
class Offer:
    """A file, with what its list or its name says of it."""

    source: Source
    identifier: str | None = None
    title: str | None = None


@dataclass(frozen=True)
class Taken:
    """What became of an offer."""

    source: str
    status: Change
    identifier: str | None
    title: str | None
    master: str | None = None
    reason: str | None = None
    job: int | None = None  # that prepares it

    def as_json(self) -> Json:
        return {name: value for name, value in vars(self).items() if name != "job"}


def offers_in(sources: Sequence[str], identifier: str | None, home: str) -> list[Offer]:
    """The PDFs among the sources. A file whose whole name is a valid ISBN has that identifier."""
    roots, passed_over = roots_of(sources), PassedOver()
    files = [file for root in roots for file in walk(root, skip=[home], passed_over=passed_over)]
    _report(passed_over.remarks())
    if not files:
        raise UsageError(f"There is no PDF in {', '.join(roots)}", "Name a folder that has some.")
    if identifier is not None:
        if files[1:]:
            raise UsageError("--identifier is for one PDF", "Name one, or give a --list.")
        return [_offer(files[0], identifier, None)]
    stems = (masters.stem_of(file.place) for file in files)
    return [
        _offer(file, stem if isbn.is_valid(stem) else None, None)
        for file, stem in zip(files, stems, strict=True)
    ]


def offers_listed(path: Path) -> list[Offer]:
    from sipmark_scheduler.lists import read_titles

    read, offers = read_titles(path), []
    _report(read.remarks)
    for row in read.rows:
        try:
            place = spelled_as_stored(places.locate(row.source))
            if not places.is_remote(place) and places.is_folder(place):
                raise UsageError(f"{place} is a folder", "Give each PDF a row of its own.")
            offers.append(_offer(Source(place, (places.name(place),)), row.identifier, row.title))
        except UsageError as error:
            raise UsageError(f"{path}, row {row.row}: {error.cause}", error.remedy) from None
    return offers


def _offer(source: Source, identifier: str | None, title: str | None) -> Offer:
    return Offer(source, **checked_naming(Naming(identifier=identifier, title=title)))


def _report(remarks: Iterable[str]) -> None:
    for remark in remarks:
        log.warning("%s", remark)


def take_in(system: System, batch: int, offers: Sequence[Offer]) -> Iterator[list[Taken]]:
    """Store and record a few at a time, with a job in the batch for each that is to be prepared."""
    sightings = look(system.ledger, [offer.source.place for offer in offers])
    known = _standings(system.ledger, (each.sha256 for each in sightings))
    intake = _Intake(system, batch)
    files = (
        _read(system, offer, sighting, known.get(sighting.sha256 or ""))
        for offer, sighting in zip(offers, sightings, strict=True)
    )
    for chunk in chunks(files):
        with system.ledger.write(alone="orders") as db:
            taken = intake.enter(db, chunk)
            if cancelled := batches.is_cancelled(db, batch):
                batches.call_off(db, [batch])
        yield taken
        if cancelled:
            return


def concluded(ledger: Ledger, taken: Sequence[Taken], jobs: dict[int, JobResult]) -> list[Taken]:
    """With what preparing has shown: each PDF's own title, and remarks or a refusal."""
    known, rows = _standings(ledger, (each.master for each in taken if each.job)), []
    for row in taken:
        if result := jobs.get(row.job or 0):
            reason = " ".join(filter(None, [result.reason, row.reason])) or None
            if result.status in (Status.REFUSED, Status.FAILED, Status.CANCELLED):
                row = replace(row, status="refused", reason=reason, master=None)
            else:
                row = replace(row, title=known[row.master or ""].title, reason=reason)
        rows.append(row)
    return rows


def _standings(ledger: Ledger, hashes: Iterable[str | None]) -> dict[str, Standing]:
    known: dict[str, Standing] = {}
    for chunk in chunks(filter(None, hashes)):
        with ledger.read() as db:
            known |= masters.standings(db, chunk)
    return known


@dataclass(frozen=True)
class _File:
    offer: Offer
    sighting: Sighting
    content: StoredMaster | RefusedError
    known: Standing | None = None  # if the file is as it was, and so was not read


def _read(system: System, offer: Offer, sighting: Sighting, known: Standing | None) -> _File:
    if known and not _needs_preparing(known):
        return _File(offer, sighting, known.master, known)
    try:
        stored = store_master(system.store, offer.source)
    except RefusedError as error:
        return _File(offer, sighting, error)
    return _File(offer, replace(sighting, sha256=stored.sha256), stored)


def _needs_preparing(master: Standing) -> bool:
    """The file of a purged title may well stay in the publisher's folder."""
    return not (master.prepared or (master.purged and master.withdrawn))


def _key(identifier: str) -> str:
    return isbn.normalized(identifier) or identifier


def _is_as_offered(master: Standing, offer: Offer) -> bool:
    own = master.isbn or master.identifier
    same_name = offer.title is None or (master.renamed and master.title == offer.title)
    return same_name and (offer.identifier is None or _key(offer.identifier) == own)


class _Intake:
    def __init__(self, system: System, batch: int) -> None:
        self._store, self._batch = system.store, batch
        self._first: dict[str, StoredMaster] = {}  # of this run, by identifier
        self._jobs: dict[str, int] = {}  # by hash

    def enter(self, db: Connection, files: Sequence[_File]) -> list[Taken]:
        read = [file for file in files if file.known is None]
        at_paths = masters.last_at(db, [file.offer.source.place for file in read])
        file_hashes.remember(db, (f.sighting for f in read if isinstance(f.content, StoredMaster)))
        rows = [self._row(db, file, at_paths) for file in files]
        # Only now, as one row may have been refused and another taken with the same bytes.
        stored = {f.content.sha256 for f in read if isinstance(f.content, StoredMaster)}
        known = masters.standings(db, stored)
        for sha256 in stored:
            if sha256 not in known or known[sha256].purged:
                places.remove(self._store.master(sha256))
        return rows

    def _row(self, db: Connection, file: _File, at_paths: dict[str, Standing]) -> Taken:
        offer, place = file.offer, file.offer.source.place
        doubt = isbn.remark_on(offer.identifier)
        try:
            if isinstance(stored := file.content, RefusedError):
                raise stored
            status: Change = "unchanged"
            if not ((master := file.known) and _is_as_offered(master, offer)):
                status = self._place(db, stored, file, at_paths.get(storable(place)))
                master = _named(db, stored.sha256, offer)
        except RefusedError as error:
            return Taken(place, "refused", offer.identifier, offer.title, reason=str(error))
        if offer.identifier:
            self._first.setdefault(_key(offer.identifier), replace(stored, source=place))
        if _needs_preparing(master) and stored.sha256 not in self._jobs:
            job = masters.order_preparation(db, master.id, Priority.CATALOGUE, self._batch)
            self._jobs[stored.sha256] = job
            others = (
                each for each in titles.editions_of(db, stored.sha256) if each.id != master.id
            )
            status = (
                "edition"
                if any(each.prepared or each.master.sha256 in self._jobs for each in others)
                else "added"
            )
        remarks = doubt, "The title is withdrawn." if master.withdrawn else None
        reason = " ".join(filter(None, remarks)) or None
        about = master.identifier, master.title, stored.sha256
        return Taken(place, status, *about, reason, self._jobs.get(stored.sha256))

    def _place(
        self, db: Connection, stored: StoredMaster, file: _File, at_path: Standing | None
    ) -> Change:
        """Record a master in its title. The identifier decides, and without one the path."""
        sha256, identifier = stored.sha256, file.offer.identifier
        if number := masters.number_of_copy(db, sha256):
            raise MarkedMasterError(f"It is itself copy {number}", "Add its master instead.")
        own = masters.standings(db, [sha256]).get(sha256)
        if own and own.identifier and identifier and _key(own.identifier) != _key(identifier):
            cause = f"The same file is already {own.name}, with the identifier {own.identifier}"
            raise RefusedError(cause, "If that is wrong, use `sipmark titles set` or `detach`.")
        title = None
        if identifier and not (own and own.identifier):
            title = titles.with_identifier(db, identifier)
            if (rival := self._first.get(_key(identifier))) and rival.sha256 != sha256:
                cause = f"{rival.source} has the identifier {identifier} too"
                raise RefusedError(cause, "Keep only the current edition of each title.")
        if title is None and not (own and (own.is_taken_in or own.identifier)):
            title = _title_at(db, file, at_path)
        if title and title.withdrawn and title.purged:
            title.check_orderable()
        joins = title is not None and not (own and own.first_edition == title.first_edition)
        if file.known is None:
            masters.record(db, [stored], by_path=False)
        if title and joins:
            titles.join(db, sha256, title.master.sha256)
        return "edition" if joins else "unchanged"


def _title_at(db: Connection, file: _File, at_path: Standing | None) -> Standing | None:
    """The title whose file was last at this path, unless the offer says that it is another."""
    last = file.sighting.earlier
    for title in (last and masters.standings(db, [last]).get(last), at_path):
        if title and title.is_taken_in:
            return None if title.identifier and file.offer.identifier else title
    return None


def _named(db: Connection, sha256: str, offer: Offer) -> Standing:
    """A title keeps its identifier as it was first spelled."""
    master = masters.standings(db, [sha256])[sha256]
    if _is_as_offered(master, offer):
        return master
    changes = Naming(title=offer.title) if offer.title else Naming()
    if offer.identifier and not master.identifier:
        changes["identifier"] = offer.identifier
    titles.change(db, sha256, changes)
    return masters.standings(db, [sha256])[sha256]
