"""Batches: the jobs of one `sipmark mark`, or of one audit."""

from typing import Annotated

from fastapi import APIRouter, Query

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger import search
from sipmark_scheduler.web.access import READERS_ONLY
from sipmark_scheduler.web.api import shapes
from sipmark_scheduler.web.parameters import BatchInPath, Paging, Text
from sipmark_scheduler.web.site import Here
from sipmark_scheduler.web.views import job_view

router = APIRouter(tags=["batches"], dependencies=READERS_ONLY)


@router.get("/v1/batches", response_model=shapes.Page[shapes.Batch])
def search_batches(site: Here, window: Paging, q: Text = None) -> Json:
    """Newest first. `q` is any part of the label. Scope: `read`."""
    with site.ledger.read() as db:
        return vars(search.find_batches(db, window, q))


@router.get("/v1/batches/{id}", response_model=shapes.Batch)
def get_batch(batch: BatchInPath) -> Json:
    """Scope: `read`."""
    return batch


@router.get(
    "/v1/batches/{id}/jobs",
    response_model=shapes.Page[shapes.Job],
    response_model_exclude_unset=True,
)
def list_jobs(
    site: Here,
    batch: BatchInPath,
    window: Paging,
    status: Annotated[list[Status] | None, Query()] = None,
) -> Json:
    """Oldest first: all, or those with any of these statuses. Scope: `read`."""
    with site.ledger.read() as db:
        page = search.jobs_of_batch(db, window, batch["batch"], set(status or ()))
    return {"items": [job_view(job) for job in page.items], "next": page.next}
