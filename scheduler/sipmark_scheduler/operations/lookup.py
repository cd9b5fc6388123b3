"""Finding copies."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sipmark.jobs.contracts import Json
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.provenance import copies
from sipmark.storage import places
from sipmark_scheduler.operations.mark.sources import spelled_as_stored


def find_copies(ledger: Ledger, source: str | None, **conditions: Any) -> Iterator[Json]:
    with ledger.read() as db:
        of_source = {} if source is None else source_condition(db, source)
    return copies.every(ledger, copies.matching(**conditions, **of_source))


def source_condition(db: Connection, given: str) -> dict[str, Any]:
    """Arguments for `copies.matching`, from the first reading of `given` that has copies.

    It is read as a path or folder, a file's name, a master's hash, and last as a file that has
    since been moved or renamed, which its bytes still tell.
    """
    place = spelled_as_stored(places.locate(given))
    readings: list[dict[str, Any]] = [{"source": place}, {"source": given}, {"master": given}]
    for condition in readings:
        if copies.exist(db, copies.matching(**condition)):
            return condition
    with suppress(OSError):
        return {"master": places.sha256(place)}
    return {"source": place}
