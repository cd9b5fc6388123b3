"""Batches as they run, and what went wrong in them."""

from fastapi import APIRouter, Request, Response

from sipmark.ledger import search
from sipmark.ledger.paging import Window
from sipmark.ledger.queue import batches, results
from sipmark_scheduler.web.access import READERS_ONLY
from sipmark_scheduler.web.console.pages import render
from sipmark_scheduler.web.parameters import BatchInPath, Paging
from sipmark_scheduler.web.site import Here

router = APIRouter(dependencies=READERS_ONLY)

_AT_ONCE = 20  # each is counted afresh every second or two


@router.get("/batches")
def batches_page(request: Request, site: Here, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = search.find_batches(db, Window(window.cursor, _AT_ONCE), ended_audits=False)
        waiting = batches.open_jobs(db)
    return render(request, "batches.html", page=page, waiting=waiting)


@router.get("/batches/{id}")
def batch_page(request: Request, site: Here, batch: BatchInPath, window: Paging) -> Response:
    with site.ledger.read() as db:
        page = search.jobs_of_batch(db, window, batch["batch"], results.PROBLEMS)
    return render(request, "batch.html", batch=batch, page=page)
