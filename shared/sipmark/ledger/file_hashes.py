"""The hashes of files that were read before, so that an unchanged one need not be read again."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sqlalchemy import Connection, delete, insert, select

from sipmark.ledger.models.provenance import FileHash
from sipmark.ledger.values import storable


@dataclass(frozen=True)
class Sighting:
    """A file as it is now."""

    place: str
    version: str | None  # changes whenever the content may have; None if it is out of reach
    sha256: str | None = None  # None if this version was never read
    earlier: str | None = None  # the hash of the last version that was


def recall(db: Connection, versions: Mapping[str, str | None]) -> list[Sighting]:
    """Of a few hundred files, given by place with the version that each has now."""
    keys = {place: _key(place) for place in versions}
    rows = db.execute(select(FileHash).where(FileHash.place.in_(keys.values())))
    known = {row.place: (row.version, row.sha256) for row in rows}
    sightings = []
    for place, version in versions.items():
        read, sha256 = known.get(keys[place], (None, None))
        sightings.append(Sighting(place, version, sha256 if read == version else None, sha256))
    return sightings


def remember(db: Connection, sightings: Iterable[Sighting]) -> None:
    """Each version must have been noted before its file was read. Needs `alone="orders"`."""
    read = {_key(each.place): each for each in sightings if each.version and each.sha256}
    if read:
        db.execute(delete(FileHash).where(FileHash.place.in_(read)))
        rows = [{"place": key, "version": s.version, "sha256": s.sha256} for key, s in read.items()]
        db.execute(insert(FileHash), rows)


def _key(place: str) -> str:
    return hashlib.sha256(storable(place).encode()).hexdigest()[:32]
