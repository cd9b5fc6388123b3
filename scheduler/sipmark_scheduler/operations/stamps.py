"""Checking and previewing a stamp before any copy is ordered with it."""

import multiprocessing
import signal
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

from sipmark.app.process_limits import limit_memory, use_one_thread
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import masters
from sipmark.ledger.values import now
from sipmark.stamping import wording
from sipmark_scheduler.operations.orders import CopyRequest, check_text

_PREVIEW_SECONDS = 30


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


def preview(system: System, master: str, request: CopyRequest) -> bytes:
    """A PNG of the first page that would be stamped, or the refusal that the copy would get."""
    if (request := checked(request)).stamp is None:
        raise UsageError("There is no stamp to preview", "Give its text.")
    with system.ledger.read() as db:
        if masters.find(db, master) is None:
            raise RefusedError("There is no such master", "Upload it first.")
    file = system.store.file(system.store.master(master))
    asked = file, line_of(request), request.stamp_pages, system.settings.with_passwords_read()
    # A PDF may crash or hang whatever opens it, and the caller is a server.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        try:
            return process.submit(_preview_within_limits, *asked).result()
        except (BrokenExecutor, MemoryError):
            cause = "The page needs too much time or memory for a preview"
            raise RefusedError(cause, "Order one copy, and look at that.") from None


def _preview_within_limits(master: Path, line: str, pages: str | None, settings: Settings) -> bytes:
    use_one_thread()
    from sipmark.marking import MarkPolicy
    from sipmark.marking.preparing import preview

    limit_memory(settings.memory_mb)
    signal.alarm(_PREVIEW_SECONDS)
    return preview(master, line, MarkPolicy(passwords=settings.passwords(), stamp_pages=pages))
