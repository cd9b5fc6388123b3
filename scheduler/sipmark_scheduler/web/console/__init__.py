"""The console: pages that are rendered here, a module to a subject."""

from fastapi import APIRouter, Depends

from sipmark_scheduler.web.console import audits, batches, copies, sign_in, traces
from sipmark_scheduler.web.console.forms import refuse_other_sites

router = APIRouter(dependencies=[Depends(refuse_other_sites)])
for _subject in (sign_in, traces, copies, batches, audits):
    router.include_router(_subject.router)
