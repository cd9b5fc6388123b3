"""What other programs ask for, each under a key that makes asking twice harmless.

A key is kept with its job or batch. For the streams there is also a record of which requests came,
and which answers are still owed.
"""

import hashlib
import json
from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, insert, or_, select, update

from sipmark.errors import RefusedError
from sipmark.jobs.kinds import KINDS, Kind, TraceRequest
from sipmark.ledger.models.queue import Batch, Job, StreamRequest
from sipmark.ledger.queue import results
from sipmark.ledger.values import storable
from sipmark.records import OPEN, Json

LOCK = "streams"  # their record is changed only within `ledger.write(alone=LOCK)`
_AT_ONCE = 100  # answers given under one hold of that lock, so that no request waits long for it


class KeyConflictError(RefusedError):
    """An idempotency key came again with another request. `job` is the one that it first got."""

    job: int


class BatchKeyConflictError(RefusedError):
    """The same, for the key of a batch."""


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


def batch_with_key(db: Connection, key: str, request: object) -> int | None:
    """The batch that this key was given before, if any. With no request, only the key counts."""
    row = db.execute(select(Batch.id, Batch.key_digest).where(Batch.key == key)).first()
    if row and request is not None and row.key_digest != _digest(request):
        cause = f"This key was used for another request, batch {row.id}"
        raise BatchKeyConflictError(cause, "Use a new key.")
    return row.id if row else None


def set_batch_key(db: Connection, batch: int, key: str, request: object) -> None:
    db.execute(update(Batch).where(Batch.id == batch).values(key=key, key_digest=_digest(request)))


def extract_request(
    files: list[str],
    name: str,
    masters: Collection[str] | None = None,
    *,
    report: bool = False,
    render_seconds: int | None = None,
) -> TraceRequest:
    """In the form that the ledger can store."""
    among = None if masters is None else tuple(masters)
    return TraceRequest(tuple(files), storable(name), among, report, render_seconds)


def add_extract(db: Connection, request: TraceRequest) -> int:
    job = insert(Job).values(kind=Kind.EXTRACT, priority=KINDS[Kind.EXTRACT].priority.value)
    return db.execute(job.values(request=request.as_json()).returning(Job.id)).scalar_one()


def _digest(request: object) -> str:
    asked = request.as_json() if isinstance(request, TraceRequest) else request
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()


class OwedAnswer(NamedTuple):
    id: int
    key: str | None
    answer: Json
    times: int


def job_key(key: str) -> str:
    """The key of a request's job, which cannot be mistaken for one that came by HTTP."""
    return f"stream:{_entry_digest(key)}"


def is_known(db: Connection, key: str) -> bool:
    return _find(db, key) is not None


def job_of(db: Connection, key: str) -> int | None:
    """The job of a request whose scheduler died before it could call `record`."""
    return db.scalar(select(Job.id).where(Job.key == job_key(key)))


def record(db: Connection, entry: str, key: str | None, outcome: int | Json | None) -> None:
    """Owe this entry an answer: that of a job, or a ready one, unless its key already has one."""
    if key is not None and (first := _find(db, key)):
        # The same entry comes again if its scheduler died before acknowledging it.
        owed = max(first.owed, 1) if first.entry == entry else first.owed + 1
        again = update(StreamRequest).where(StreamRequest.id == first.id)
        db.execute(again.values(key=key, entry=entry, owed=owed))
        return
    known = {"job_id": outcome} if isinstance(outcome, int) else {"answer": outcome}
    new = {
        "key": key,
        "key_digest": key and _entry_digest(key),
        "entry": entry,
        "owed": 1,
    }
    db.execute(insert(StreamRequest).values(new | known))


def answerable(db: Connection) -> list[int]:
    """Some of the requests that can be answered now."""
    done = select(Job.id).where(Job.id == StreamRequest.job_id, Job.status.not_in(OPEN)).exists()
    ready = StreamRequest.owed > 0, or_(StreamRequest.answer.is_not(None), done)
    return list(db.scalars(select(StreamRequest.id).where(*ready).limit(_AT_ONCE)))


def owed_answers(db: Connection, requests: list[int]) -> list[OwedAnswer]:
    """What is still owed to these, as another scheduler may have been quicker."""
    named = select(StreamRequest).where(StreamRequest.id.in_(requests), StreamRequest.owed > 0)
    owed = []
    for row in db.execute(named.order_by(StreamRequest.id)).all():
        if row.answer:
            owed.append(OwedAnswer(row.id, row.key, row.answer, row.owed))
        elif (job := results.of_job(db, row.job_id)) and job.state == "done":
            owed.append(OwedAnswer(row.id, row.key, job.result.as_json(), row.owed))
    return owed


def set_answered(db: Connection, owed: OwedAnswer) -> None:
    this = StreamRequest.id == owed.id
    if owed.key is None:
        db.execute(delete(StreamRequest).where(this))  # a request with no key cannot be repeated
    else:
        db.execute(update(StreamRequest).where(this).values(answer=owed.answer, key=None, owed=0))


def _find(db: Connection, key: str) -> Any:
    columns = select(StreamRequest.id, StreamRequest.entry, StreamRequest.owed)
    return db.execute(columns.where(StreamRequest.key_digest == _entry_digest(key))).first()


def _entry_digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()
