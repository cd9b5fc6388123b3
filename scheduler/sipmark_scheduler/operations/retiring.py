"""Retiring delivered copies from audits. They keep their files, and still trace."""

from typing import Any

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import copies, retention
from sipmark_scheduler.operations.lookup import source_condition


def retire_copy(ledger: Ledger, copy: Json, *, retired: bool) -> None:
    if copy["status"] != Status.MARKED:
        raise RefusedError("The copy has not been made", "Retire it once it is delivered.")
    retire(ledger, number=copy["number"], retired=retired)


def retire(
    ledger: Ledger,
    *,
    retired: bool,
    batch: int | None = None,
    source: str | None = None,
    **conditions: Any,
) -> int:
    """Those that meet every condition, as `copies.matching` has them. Says how many changed."""
    if all(given is None for given in (batch, source, *conditions.values())):
        raise UsageError(
            "No copy is named", "Give a number, batch, recipient, source or identifier."
        )
    with ledger.read() as db:
        of_source = {} if source is None else source_condition(db, source)
    chosen = copies.matching(**conditions, **of_source)
    chosen = chosen if batch is None else retention.of_batch(chosen, batch)
    with ledger.write() as db:
        if not copies.exist(db, chosen):
            raise RefusedError("No copy matches", "`sipmark lookup` shows them all.")
        return retention.retire(db, chosen, retired=retired)
