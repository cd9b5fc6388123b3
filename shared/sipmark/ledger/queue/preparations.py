"""One job prepares a master at a time. The others wait in the ledger, and hold no process."""

from collections.abc import Callable, Sequence

from sqlalchemy import Connection, and_, bindparam, case, delete, insert, select, update

from sipmark.jobs.kinds import KINDS, JobMaster, Priority
from sipmark.ledger.database import Clock
from sipmark.ledger.models.provenance import Master
from sipmark.ledger.models.queue import Job, Preparation
from sipmark.ledger.queue.leases import Lease, hand_back
from sipmark.records import UNCLAIMED, Status

# The end of a preparation wakes the jobs that wait for it. After this long they look for
# themselves, in case its process was killed. Chosen, not measured.
_LOOK_AGAIN_SECONDS = 2

_HOLDER = Job.__table__.alias("holder")
_HOLDERS = (
    select(_HOLDER.c.worker, _HOLDER.c.process_id)
    .join(Preparation, Preparation.job == _HOLDER.c.id)
    .where(_HOLDER.c.status == Status.RUNNING, _HOLDER.c.claims == Preparation.claim)
)
_OF_MASTER = Preparation.stencil == bindparam("master")
_OTHER_HOLDER = _HOLDERS.where(_OF_MASTER, Preparation.job != bindparam("job"))
_CLEAR = delete(Preparation).where(_OF_MASTER)
_RELEASE = _CLEAR.where(
    Preparation.job == bindparam("job"), Preparation.claim == bindparam("claim")
)
_WAITING = (
    select(Job.id).where(Job.waits_for == bindparam("master")).with_for_update(skip_locked=True)
)


def begin(
    db: Connection, master: JobMaster, lease: Lease[object], has_died: Callable[[str, int], bool]
) -> bool:
    """Take the master's lock. False while another job has it. Needs `alone="preparations"`.

    A holder no longer counts once it has lost its lease, or if its worker's name and process id
    are known to `has_died`.
    """
    holder = db.execute(_OTHER_HOLDER, {"master": master.sha256, "job": lease.job}).first()
    if holder and not has_died(holder.worker, holder.process_id):
        return False
    db.execute(_CLEAR, {"master": master.sha256})
    lock = {"stencil": master.sha256, "job": lease.job, "claim": lease.claim}
    db.execute(insert(Preparation), lock)
    return True


def postpone(db: Connection, leases: Sequence[Lease[object]]) -> None:
    """Give back jobs whose master is not prepared. Orders among them leave the short jobs."""
    if leases:
        locked = _HOLDERS.join(Master, Master.sha256 == Preparation.stencil)
        held = locked.where(Master.id == Job.master_id).exists()
        is_order = Job.priority == Priority.ORDER.value
        hand_back(
            db,
            leases,
            waits_for=Job.master_id,
            due_at=case((held, Clock() + _LOOK_AGAIN_SECONDS), else_=0),
            priority=case((is_order, Priority.PREPARATION.value), else_=Job.priority),
        )


def end(db: Connection, master: JobMaster, lease: Lease[object], *, prepared: bool) -> bool:
    """Release the lock and wake the jobs that waited. True if there were any."""
    db.execute(_RELEASE, {"master": master.sha256, "job": lease.job, "claim": lease.claim})
    if not db.execute(_WAITING.limit(1), {"master": master.id}).first():
        return False
    waiting = update(Job).where(Job.id.in_(_WAITING.params(master=master.id)))
    woken = waiting.where(Job.status.in_(UNCLAIMED)).values(status=Status.QUEUED, due_at=0)
    if prepared:
        short = [name for name, kind in KINDS.items() if Priority.ORDER in kind.priorities]
        was_order = and_(Job.priority == Priority.PREPARATION.value, Job.kind.in_(short))
        woken = woken.values(priority=case((was_order, Priority.ORDER.value), else_=Job.priority))
    any_woken = bool(db.execute(woken).rowcount)
    if prepared:
        db.execute(waiting.values(waits_for=None))
    return any_woken
