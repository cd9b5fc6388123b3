"""Parts of a path or a query that the API and the console share."""

import re
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, Header, Path, Query, Request

from sipmark.errors import UsageError
from sipmark.ledger import audits
from sipmark.ledger.database import Connection
from sipmark.ledger.paging import T, Window
from sipmark.ledger.queue import batches
from sipmark.records import NUMBERS
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.site import CurrentSite

_MOST_WAIT = 300
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]{1,18})"?\s*(?:[,;]|$)', re.I)

Id = Annotated[int, Path(ge=0, le=NUMBERS[-1])]
MasterId = Annotated[str, Path(pattern="^[0-9a-f]{64}$")]
Text = Annotated[str | None, Query(max_length=2000)]


async def _window(
    cursor: Annotated[
        int | None, Query(ge=0, le=NUMBERS[-1], description="The `next` of the page before.")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
) -> Window:
    return Window(cursor, limit)


async def _wait(
    request: Request,
    prefer: Annotated[  # only declares it, as the header may come several times
        str | None,
        Header(description=f"`wait=SECONDS`: answer when the work is done, {_MOST_WAIT} at most."),
    ] = None,
) -> int | None:
    """As RFC 7240 has it, a preference that is not understood is passed over."""
    asked = _WAIT.search(",".join(request.headers.getlist("prefer")))
    return min(int(asked[1]), _MOST_WAIT) if asked else None


def _batch(site: CurrentSite, id: Id) -> batches.BatchSummary:
    return _summary(site, batches.summary, id)


def _audit(site: CurrentSite, id: Id) -> audits.AuditSummary:
    return _summary(site, audits.summary, id)


def _summary(site: CurrentSite, of: Callable[[Connection, int], T], id: int) -> T:
    try:
        with site.ledger.read() as db:
            return of(db, id)
    except UsageError as error:
        raise HttpError(404, error.cause, "Check the id.") from None


Wait = Annotated[int | None, Depends(_wait)]
Paging = Annotated[Window, Depends(_window)]
BatchInPath = Annotated[batches.BatchSummary, Depends(_batch)]
AuditInPath = Annotated[audits.AuditSummary, Depends(_audit)]
