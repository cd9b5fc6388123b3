"""Jobs, copies and titles as a caller may see them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from sipmark.errors import MarkedMasterError
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.queue.results import (
    AuditedCopy,
    AuditedMaster,
    JobReport,
    Preparation,
    TraceRecord,
)
from sipmark.ledger.titles import Edition, Title
from sipmark.ledger.tokens import Caller, Scope
from sipmark.records import Status, addresses_in
from sipmark.storage import places

_MARKED_MASTER = "It is a marked copy, or was made from one. Mark its master instead."
_FAILED = "The server could not do it. The operator can see why, and can try it again."

_Record = TypeVar("_Record", bound=CopyRecord | Edition | Preparation | AuditedCopy | AuditedMaster)


def job_view(job: JobReport, caller: Caller) -> JobReport:
    if isinstance(job.result, TraceRecord):
        return job
    return replace(job, result=record_view(job.result, caller))


def record_view(record: _Record, caller: Caller) -> _Record:
    hidden: dict[str, Any] = {}
    if record.refusal == MarkedMasterError.kind and not caller.may(Scope.TRACE, Scope.READ):
        # Else ordering from a found file would be a way to learn its number.
        hidden["reason"] = _MARKED_MASTER
    if not caller.sees_paths:
        hidden["source"] = places.name(record.source)
        if isinstance(record, CopyRecord | AuditedCopy):
            hidden["output"] = None
        cancelled = isinstance(record, CopyRecord) and record.cancelled
        if record.status in (Status.FAILED, Status.QUEUED) and not cancelled:
            # Such reasons name disks and hosts.
            hidden["reason"] = _FAILED if record.status == Status.FAILED else None
    if isinstance(record, Title):
        hidden["editions"] = tuple(record_view(edition, caller) for edition in record.editions)
    return replace(record, **hidden)


def title_name(record: CopyRecord | Edition) -> str:
    """Its file's name, if it has no other."""
    return record.title or places.name(record.source)


def telling_details(copy: CopyRecord, beside: Iterable[CopyRecord]) -> list[str]:
    """Its recipient's address and identifier, or else what tells them from a namesake."""
    addresses = addresses_in(copy.columns)
    alike = [
        other.columns
        for other in beside
        if (other.recipient, other.identifier) == (copy.recipient, copy.identifier)
        and addresses_in(other.columns) == addresses
    ]
    details = [
        value
        for heading, value in copy.columns.items()
        if value.casefold() in addresses or any(other.get(heading) != value for other in alike)
    ]
    return [*details, copy.identifier] if copy.identifier else details
