"""Single jobs that other programs ask for, each under a key that makes asking twice harmless."""

import hashlib
import json
from collections.abc import Collection

from sqlalchemy import Connection, insert, select, update

from sipmark.errors import RefusedError
from sipmark.jobs.contracts import Json, Kind, Priority
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import storable


class KeyConflictError(RefusedError):
    """An idempotency key came again with another request. `job` is the one that it first got."""

    job: int


def job_with_key(db: Connection, key: str | None, request: object) -> int | None:
    """The job that this key was given before, if any."""
    if key is None:
        return None
    row = db.execute(select(Job.id, Job.key_digest).where(Job.key == key)).first()
    if row and row.key_digest != _digest(request):
        error = KeyConflictError("This key was used for another request", "Use a new key.")
        error.job = row.id
        raise error
    return row.id if row else None


def set_key(db: Connection, job: int, key: str | None, request: object) -> None:
    if key is not None:
        db.execute(update(Job).where(Job.id == job).values(key=key, key_digest=_digest(request)))


def extract_request(
    files: list[str],
    name: str,
    masters: Collection[str] | None = None,
    *,
    report: bool = False,
    render_seconds: int | None = None,
) -> Json:
    """What a worker is told of an extract job. `name` is what the result calls the files."""
    return {
        "files": files,
        "name": storable(name),
        "masters": None if masters is None else sorted(masters),
        "report": report,
    } | ({} if render_seconds is None else {"render_seconds": render_seconds})


def add_extract(db: Connection, request: Json) -> int:
    job = insert(Job).values(kind=Kind.EXTRACT, priority=Priority.ORDER.value, request=request)
    return db.execute(job.returning(Job.id)).scalar_one()


def _digest(request: object) -> str:
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()
