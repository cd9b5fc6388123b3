"""The HTTP API."""

from fastapi import APIRouter

from sipmark_scheduler.web.api import audits, batches, cases, copies, jobs, masters, monitoring
from sipmark_scheduler.web.api.schemas import Error

router = APIRouter(
    responses={
        "4XX": {"model": Error, "description": "The request was refused. The body says why."},
        503: {"model": Error, "description": "An outage. Send the request again later."},
    }
)
for _part in (
    masters.router,
    copies.router,
    copies.downloads_router,
    jobs.router,
    cases.router,
    batches.orders_router,
    batches.router,
    audits.router,
    monitoring.router,
):
    router.include_router(_part)
