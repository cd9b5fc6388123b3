"""Taking jobs back from a lost worker, and clearing up what it left."""

import logging
from collections.abc import Sequence

from sipmark.installation.system import System
from sipmark.ledger.queue import recovery
from sipmark.storage.drafts import discard_drafts

log = logging.getLogger(__name__)


def recover(
    system: System,
    lost: Sequence[recovery.Running],
    reason: str | None,
    *,
    final: bool = False,
    lapsed: bool = False,
) -> None:
    """A reason counts against each job's attempts; `final` says that no attempt is left.

    With `lapsed`, a job whose lease was renewed in the meantime is left alone.
    """
    if not lost:
        return
    attempts = 1 if final else system.settings.attempts
    with system.ledger.write() as db:
        if lapsed:
            still = {job.job for job in recovery.lapsed(db)}
            lost = [job for job in lost if job.job in still]
        statuses = [recovery.take_back(db, job, reason, attempts) for job in lost]
    for job, status in zip(lost, statuses, strict=True):
        if status is not None:
            discard_drafts(job.output, job.job, job.claim, system.store.cache)
            log.info("Job taken back", extra={"job": job.job, "status": status, "reason": reason})
