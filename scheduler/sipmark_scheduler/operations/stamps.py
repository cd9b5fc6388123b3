"""Previewing a stamp before any copy is ordered with it."""

from functools import partial
from pathlib import Path

from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import masters
from sipmark.ledger.orders import stamp_line
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.orders import checked

_PREVIEW_SECONDS = 30  # a person is waiting at the form


def preview(system: System, master: str, request: CopyRequest) -> tuple[str, bytes]:
    """The line, and a PNG of the first page that would show it; or the copy's refusal."""
    if (request := checked(request)).stamp is None:
        raise UsageError("There is no stamp to preview", "Give its text.")
    with system.ledger.read() as db:
        title = masters.standings(db, [master]).get(master)
    if title is None:
        raise RefusedError("There is no such master", "Upload it first.")
    line = stamp_line(request, title.placeholders) or ""
    file = system.store.file(system.store.master(master))
    settings = system.settings.with_passwords_read()
    draw = partial(_draw, line, request, settings)
    (png,) = run_each(draw, [file], settings, seconds=_PREVIEW_SECONDS, may_fork=False)
    if not isinstance(png, Failure):
        return line, png
    if png.over_limits:
        cause = "The page needs too much time or memory for a preview"
        raise RefusedError(cause, "Order one copy, and look at that.")
    raise png.refusal or RuntimeError(png.reason)


def _draw(line: str, request: CopyRequest, settings: Settings, master: Path) -> bytes:
    from sipmark.marking import MarkPolicy
    from sipmark.marking.preparing import preview

    pages, style = request.stamp_pages, request.stamp_style
    policy = MarkPolicy(passwords=settings.passwords(), stamp_pages=pages, stamp_style=style)
    return preview(master, line, policy)
