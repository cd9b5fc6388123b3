"""The console: HTML pages, rendered on the server."""

from fastapi import APIRouter, Depends

from sipmark_scheduler.web.console import (
    audits,
    batches,
    cases,
    copies,
    corrections,
    issue,
    mail,
    sign_in,
    titles,
)
from sipmark_scheduler.web.console.pages import refuse_other_sites

router = APIRouter(dependencies=[Depends(refuse_other_sites)])
for _part in (sign_in, titles, corrections, issue, batches, mail, copies, cases, audits):
    router.include_router(_part.router)
