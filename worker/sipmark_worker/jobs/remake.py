"""Make a copy again for a download, once it is no longer in the store."""

from sipmark.jobs.kinds import JobCopy, Made, Outcome
from sipmark.ledger import copies
from sipmark.ledger.queue.leases import Lease
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs.embed import put_in_place


def run(context: WorkerContext, lease: Lease[JobCopy]) -> Outcome[Made]:
    """It keeps its number and format. Its time in the store starts anew."""
    with context.system.ledger.write() as db:
        copies.set_kept(db, lease.request.number)
    return put_in_place(context, lease)
