"""Finding the copies of a source that a user names."""

from contextlib import suppress
from typing import Any

from sipmark.ledger.database import Connection
from sipmark.ledger.provenance import copies
from sipmark.storage import places


def source_condition(db: Connection, given: str) -> dict[str, Any]:
    """Arguments for `copies.matching`, from the first reading of `given` that has copies.

    It is read as a path or folder, a file's name, a master's hash, and last as a file that has
    since been moved or renamed, which its bytes still tell.
    """
    place = places.locate(given)
    readings: list[dict[str, Any]] = [{"source": place}, {"source": given}, {"master": given}]
    for condition in readings:
        if copies.exist(db, copies.matching(**condition)):
            return condition
    with suppress(OSError):
        return {"master": places.sha256(place)}
    return {"source": place}
