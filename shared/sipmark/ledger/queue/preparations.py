"""Which job is preparing a stencil, so that workers on other machines wait for it."""

from sqlalchemy import Connection, delete, insert, select

from sipmark.jobs.contracts import Status
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.installation import Preparation
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue.leases import Lease


def begin(ledger: Ledger, stencil: str, lease: Lease) -> bool:
    """False while another job is at it. One that has lost its lease no longer counts."""
    with ledger.read() as db:
        if _taken_by_another(db, stencil, lease):
            return False
    with ledger.write(alone="preparations") as db:
        if _taken_by_another(db, stencil, lease):
            return False
        db.execute(delete(Preparation).where(Preparation.stencil == stencil))
        db.execute(insert(Preparation).values(stencil=stencil, job=lease.job, claim=lease.claim))
    return True


def end(ledger: Ledger, stencil: str, lease: Lease) -> None:
    own = Preparation.job == lease.job, Preparation.claim == lease.claim
    with ledger.write() as db:
        db.execute(delete(Preparation).where(Preparation.stencil == stencil, *own))


def _taken_by_another(db: Connection, stencil: str, lease: Lease) -> bool:
    holder = select(Job.id).join(Preparation, Preparation.job == Job.id)
    at_work = Job.status == Status.RUNNING, Job.claims == Preparation.claim
    return db.scalar(holder.where(Preparation.stencil == stencil, *at_work)) not in (
        None,
        lease.job,
    )
