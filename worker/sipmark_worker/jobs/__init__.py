"""What a worker does for each kind of job: one module a kind."""

from collections.abc import Callable
from typing import Any

from sipmark.jobs.kinds import Kind, Outcome, Result
from sipmark.ledger.queue.leases import Lease
from sipmark_worker.context import WorkerContext
from sipmark_worker.jobs import audit_copy, audit_master, embed, extract, prepare, purge, remake

# Each takes the request, and gives the result, that its kind's row in `KINDS` names.
HANDLERS: dict[str, Callable[[WorkerContext, Lease[Any]], Outcome[Result]]] = {
    Kind.EMBED: embed.run,
    Kind.REMAKE: remake.run,
    Kind.PREPARE: prepare.run,
    Kind.PURGE: purge.run,
    Kind.EXTRACT: extract.run,
    Kind.AUDIT_COPY: audit_copy.run,
    Kind.AUDIT_MASTER: audit_master.run,
}
