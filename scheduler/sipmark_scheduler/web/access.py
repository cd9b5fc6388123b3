"""Who may see what. A job belongs to the token that its key names."""

import secrets
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, Request

from sipmark.jobs.contracts import Json
from sipmark.ledger.access import tokens
from sipmark.ledger.access.tokens import Caller, Scope
from sipmark.ledger.provenance import copies, search
from sipmark.ledger.queue.results import JobReport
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
Tracer = Annotated[Caller, Depends(require_scope(Scope.TRACE))]
Downloader = Annotated[Caller, Depends(require_scope(Scope.ORDER, Scope.DOWNLOAD))]
Investigator = Annotated[Caller, Depends(require_scope(Scope.TRACE, Scope.READ))]
READERS_ONLY = [Depends(require_scope(Scope.READ))]


def key_prefix(token_id: int) -> str:
    return f"http/token{token_id}/"


def job_key(caller: Caller, idempotency_key: str | None) -> str:
    """Hashed, as a shop's key may name its customer."""
    given = secrets.token_hex(32) if idempotency_key is None else idempotency_key
    return key_prefix(caller.id) + tokens.digest_of(given)


def job_for(site: Site, caller: Caller, job_id: int) -> JobReport:
    """Another's job is answered as one that does not exist."""
    job = site.service.job(job_id)
    if job is None or not (caller.may(Scope.READ) or _owns(caller, job.key)):
        raise HttpError(404, f"There is no job {job_id}", "Check the id and the token.")
    return job


def copy_for(site: Site, caller: Caller, number: int, *, scope_for_all: Scope) -> Json:
    """One that the caller ordered, or with the scope `scope_for_all`, any copy."""
    with site.ledger.read() as db:
        copy = copies.by_number(db, number)
        if copy and caller.may(scope_for_all):
            return copy
        if copy and any(_owns(caller, key) for key in search.keys_of_copy(db, number)):
            return copy
    remedy = (
        "Check the number." if caller.may(scope_for_all) else "Tokens see only their own copies."
    )
    raise HttpError(404, f"There is no copy {number}", remedy)


def ordered_by(site: Site, number: int) -> str | None:
    """The name of the token that ordered a copy, if one did."""
    with site.ledger.read() as db:
        keys, names = search.keys_of_copy(db, number), tokens.names(db)
    owners = (token for token in names for key in keys if key.startswith(key_prefix(token)))
    return next(map(names.get, owners), None)


def _owns(caller: Caller, key: str | None) -> bool:
    return key is not None and key.startswith(key_prefix(caller.id))
