"""What a person means by a source."""

from contextlib import suppress
from typing import Any

from sqlalchemy import Connection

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
        if db.execute(copies.matching(**condition).limit(1)).first():
            return condition
    with suppress(OSError):
        return {"master": places.sha256(place)}
    return {"source": place}
