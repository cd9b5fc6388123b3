"""Checking a stamp before any copy is ordered with it."""

from dataclasses import replace

from sipmark.errors import UsageError
from sipmark.ledger.values import now
from sipmark.stamping import wording
from sipmark_scheduler.operations.mark.order_validation import check_text
from sipmark_scheduler.operations.mark.orders import CopyRequest


def checked(request: CopyRequest) -> CopyRequest:
    """The request with its stamp's pages in one spelling. Raises `UsageError` with the cause."""
    if request.stamp is None:
        if request.stamp_pages is not None:
            raise UsageError("There are pages for a stamp, but no stamp", "Give its text too.")
        return request
    check_text(stamp=request.stamp)
    line_of(request)
    pages = wording.ALL_PAGES if request.stamp_pages is None else request.stamp_pages
    return replace(request, stamp_pages=wording.checked_pages(pages))


def line_of(request: CopyRequest) -> str:
    """What the stamp would say on a copy that is ordered now."""
    values = request.recipient, request.identifier, request.columns
    return wording.expanded(request.stamp or "", *values, now().date())
