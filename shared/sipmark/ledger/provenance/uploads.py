"""Uploaded masters: who sent them, and the job that prepares each before its first copy."""

from typing import Any

from sqlalchemy import Connection, insert, select, update

from sipmark.jobs.contracts import OPEN, Json, Kind, Priority, Status
from sipmark.ledger.models.access import Upload
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.ledger.models.queue import Job
from sipmark.ledger.provenance.masters import formats_in
from sipmark.ledger.values import now
from sipmark.methods.formats import CURRENT_FORMAT


def record(db: Connection, master_id: int, token_id: int, priority: Priority) -> int | None:
    """Gives the job that prepares the master, unless it is ready. Needs `alone="orders"`."""
    mine = Upload.master_id == master_id, Upload.token_id == token_id
    if db.scalar(select(Upload.master_id).where(*mine)) is None:
        db.execute(insert(Upload).values(master_id=master_id, token_id=token_id))
    state = select(Master.formats, Job.id, Job.status).outerjoin(Job, Job.id == Master.job_id)
    formats, job, status = db.execute(state.where(Master.id == master_id)).one()
    if CURRENT_FORMAT in formats_in(formats):
        return None
    if status not in OPEN:
        new = insert(Job).values(kind=Kind.PREPARE, priority=priority.value)
        job = db.execute(new.values(master_id=master_id).returning(Job.id)).scalar_one()
        db.execute(update(Master).where(Master.id == master_id).values(job_id=job))
    return job


def number_of_copy(db: Connection, sha256: str) -> int | None:
    """If these bytes are an issued copy."""
    return db.scalar(select(Copy.number).where(Copy.sha256 == sha256).limit(1))


def latest_stamp_pages(db: Connection) -> str | None:
    """The pages that the newest copy is stamped on."""
    return db.scalar(select(Copy.stamp_pages).order_by(Copy.id.desc()).limit(1))


def refusal(db: Connection, sha256: str) -> Any:
    """The `reason` and `result` of the job that refused this upload, if one did."""
    refused = Master.sha256 == sha256, Master.formats.is_(None), Job.status == Status.REFUSED
    job = select(Job.reason, Job.result).join_from(Master, Job, Job.id == Master.job_id)
    return db.execute(job.where(*refused)).first()


def set_refusal(db: Connection, jobs: list[int], result: Json | None) -> None:
    db.execute(update(Job).where(Job.id.in_(jobs)).values(result=result))


def withdraw(db: Connection, master_id: int, reason: str, result: Json | None) -> bool:
    """Refuse an upload and the orders that wait for it. True if nothing else needs its file.

    Needs `alone="orders"`. A command may have marked the same file, and may know its password.
    """
    by_command = select(Copy.id).where(Copy.master_id == master_id, Copy.token_id.is_(None))
    in_use = select(Master.formats.is_not(None) | by_command.exists())
    if db.scalar(in_use.where(Master.id == master_id)):
        return False
    waiting = Job.status.in_(OPEN), Job.master_id == master_id
    outcome = {"status": Status.REFUSED, "reason": reason, "result": result, "finished_at": now()}
    db.execute(update(Job).where(*waiting).values(outcome))
    if db.scalar(select(Master.id).where(Master.first_edition_id == master_id).limit(1)) is None:
        apart = {"first_edition_id": None, "identifier": None}
        db.execute(update(Master).where(Master.id == master_id).values(apart))
    return True
