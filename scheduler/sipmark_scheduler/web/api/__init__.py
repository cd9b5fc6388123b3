"""The HTTP API."""

from fastapi import APIRouter

from sipmark_scheduler.web.api import audits, copies, jobs, monitoring
from sipmark_scheduler.web.api.schemas import Error

router = APIRouter(
    responses={
        "4XX": {"model": Error, "description": "The request was refused. The body says why."},
        503: {"model": Error, "description": "An outage. Send the request again later."},
    }
)
for _part in (copies.masters_router, copies.router, jobs.router, jobs.batches_router):
    router.include_router(_part)
router.include_router(audits.router)
router.include_router(monitoring.router)
