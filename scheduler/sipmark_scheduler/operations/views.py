"""Jobs, copies and titles as a caller may see them."""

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
from sipmark.records import Status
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
        if record.status in (Status.FAILED, Status.QUEUED):  # such reasons name disks and hosts
            hidden["reason"] = _FAILED if record.status == Status.FAILED else None
    if isinstance(record, Title):
        hidden["editions"] = tuple(record_view(edition, caller) for edition in record.editions)
    return replace(record, **hidden)


def title_name(record: CopyRecord | Edition) -> str:
    """Its file's name, if it has no other."""
    return record.title or places.name(record.source)
