"""Who may see and change what. What a token orders, issues or traces is its own.

Another's job, copy, batch or case is answered as one that does not exist.
"""

import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Annotated

from fastapi import Depends, Request

from sipmark.errors import UsageError
from sipmark.ledger import cases, copies, links, titles, tokens
from sipmark.ledger.cases import CaseReport
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.links import StoredLink
from sipmark.ledger.queue import batches
from sipmark.ledger.queue.batches import BatchSummary
from sipmark.ledger.queue.results import JobReport
from sipmark.ledger.titles import Edition, Title
from sipmark.ledger.tokens import Caller, Scope
from sipmark_scheduler.operations.views import record_view
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.site import Site


def require_scope(*any_of: Scope) -> Callable[[Request], Awaitable[Caller]]:
    """A dependency that gives the caller, who must have one of these scopes."""

    async def caller_of(request: Request) -> Caller:
        caller = state_of(request).caller
        if caller is None or not caller.may(*any_of):
            cause = f"This needs a token with the scope {' or '.join(any_of)}"
            raise HttpError(403, cause, "The operator can create one with `sipmark token create`.")
        return caller

    return caller_of


Orderer = Annotated[Caller, Depends(require_scope(Scope.ORDER))]
Viewer = Annotated[Caller, Depends(require_scope(Scope.ORDER, Scope.READ))]
Editor = Annotated[Caller, Depends(require_scope(Scope.ORDER, Scope.MANAGE))]
Downloader = Annotated[Caller, Depends(require_scope(Scope.ORDER, Scope.DOWNLOAD))]
Revoker = Annotated[Caller, Depends(require_scope(Scope.ORDER, Scope.DOWNLOAD, Scope.MANAGE))]
Tracer = Annotated[Caller, Depends(require_scope(Scope.TRACE))]
Investigator = Annotated[Caller, Depends(require_scope(Scope.TRACE, Scope.READ))]
CaseEditor = Annotated[Caller, Depends(require_scope(Scope.TRACE, Scope.MANAGE))]
READERS_ONLY = [Depends(require_scope(Scope.READ))]


def job_key(caller: Caller, idempotency_key: str | None) -> str:
    """Hashed, as a shop's key may name its customer."""
    given = secrets.token_hex(32) if idempotency_key is None else idempotency_key
    return _key_prefix(caller) + tokens.digest_of(given)


def owns_job(caller: Caller, job: JobReport) -> bool:
    return job.key is not None and job.key.startswith(_key_prefix(caller))


def only_own(caller: Caller) -> int | None:
    """The token whose things the caller may list; None for everyone's."""
    return None if caller.may(Scope.READ) else caller.id


def job_for(site: Site, caller: Caller, job_id: int) -> JobReport:
    job = site.service.job(job_id)
    if job and (caller.may(Scope.READ) or owns_job(caller, job)):
        return job
    with site.ledger.read() as db:
        case = cases.of_job(db, job_id)
    if job and case and case.token_id == caller.id:  # someone else has traced it again
        return job
    raise HttpError(404, f"There is no job {job_id}", "Check the id and the token.")


def copy_for(site: Site, caller: Caller, number: int, *, scope_for_all: Scope) -> CopyRecord:
    """One that the caller ordered, or with the scope `scope_for_all`, any copy."""
    with site.ledger.read() as db:
        copy = copies.by_number(db, number)
        if copy and (caller.may(scope_for_all) or copies.owner(db, number) == caller.id):
            return copy
    raise _not_found(f"copy {number}", caller, scope_for_all)


def batch_for(site: Site, caller: Caller, batch: int, *, scope_for_all: Scope) -> BatchSummary:
    with site.ledger.read() as db:
        if caller.may(scope_for_all) or batches.owner(db, batch) == caller.id:
            with suppress(UsageError):
                return batches.summary(db, batch)
    raise _not_found(f"batch {batch}", caller, scope_for_all)


def case_for(site: Site, caller: Caller, case_id: int, *, scope_for_all: Scope) -> CaseReport:
    """By its own id, or by that of any of its traces."""
    with site.ledger.read() as db:
        case = cases.of_job(db, case_id)
    if case and (caller.may(scope_for_all) or case.token_id == caller.id):
        return case
    raise _not_found(f"case {case_id}", caller, scope_for_all)


def link_for(site: Site, caller: Caller, link_id: int) -> StoredLink:
    """One that the caller may revoke."""
    with site.ledger.read() as db:
        link = links.with_id(db, link_id)
    if link and caller.may_change(link.token_id):
        return link
    raise _not_found(f"link {link_id}", caller, Scope.MANAGE)


def title_for(site: Site, caller: Caller, master: str) -> Title:
    """With the editions that the caller may see."""
    with site.ledger.read() as db:
        if title := titles.title_of(db, caller, master):
            return record_view(title, caller)
    raise _not_found("such master", caller, Scope.READ)


def master_for(site: Site, caller: Caller, master: str) -> Edition:
    editions = title_for(site, caller, master).editions
    return next(edition for edition in editions if edition.id == master)


def _key_prefix(caller: Caller) -> str:
    return f"http/token{caller.id}/"


def _not_found(what: str, caller: Caller, scope_for_all: Scope) -> HttpError:
    only_own = f"Without the scope {scope_for_all}, a token has only its own."
    remedy = "Check the address." if caller.may(scope_for_all) else only_own
    return HttpError(404, f"There is no {what}", remedy)
