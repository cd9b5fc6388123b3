"""The HTTP API, a module to a resource."""

from fastapi import APIRouter

from sipmark_scheduler.web.api import audits, batches, copies, jobs, masters, monitoring
from sipmark_scheduler.web.api.shapes import Error

router = APIRouter(
    responses={
        "4XX": {"model": Error, "description": "The request is not served, and why."},
        503: {"model": Error, "description": "An outage. Send the request again later."},
    }
)
for _resource in (masters, copies, jobs, batches, audits, monitoring):
    router.include_router(_resource.router)
