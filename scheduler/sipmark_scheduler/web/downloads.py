"""Files as responses. A copy goes whole or in part, is recorded, and counts against its link."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import ExitStack
from email.utils import format_datetime
from typing import Any
from urllib.parse import quote

from fastapi import Request
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.responses import HTMLResponse, Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from sipmark.ledger import links
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.links import StoredLink
from sipmark.storage.safe_names import safe_part
from sipmark_scheduler.web import signed_links
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.site import Site

# A report shows strangers' files, so it may run nothing and load nothing.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'self'; sandbox allow-same-origin"
)
# A server may answer any other Range with the whole file.
_ONE_RANGE = re.compile(r"bytes=\s*(?:([0-9]{1,18})-([0-9]{0,18})|-([0-9]{1,18}))\s*", re.I)
_SENT_AT_ONCE = 256 << 10  # bytes; a broken download is counted to within this much


def as_file(media_type: str, about: str, *other_statuses: int) -> dict[str, Any]:
    """What a route that answers with a file declares."""
    described = {"content": {media_type: {}}, "description": about}
    return {
        "response_class": Response,
        "responses": dict.fromkeys((200, *other_statuses), described),
    }


def attachment(name: str) -> dict[str, str]:
    safe = safe_part(name)
    plain = re.sub(r"[^A-Za-z0-9 ._~-]", "_", safe)
    exact = "" if plain == safe else f"; filename*=UTF-8''{quote(safe, safe='')}"
    return {"Content-Disposition": f'attachment; filename="{plain}"{exact}'}


def report_page(html: str | bytes) -> Response:
    return HTMLResponse(html, headers={"Content-Security-Policy": _REPORT_POLICY})


async def copy_file(
    site: Site,
    request: Request,
    copy: CopyRecord,
    token_id: int,
    kind: str,
    link: StoredLink | None = None,
) -> Response:
    def respond() -> Response:
        with ExitStack() as cleanup:
            response = _CopyResponse(site, request, copy, cleanup)
            if not state_of(request).is_head:
                response.record(token_id, kind, link)
            response.cleanup = cleanup.pop_all()
        return response

    return await asyncio.get_running_loop().run_in_executor(site.download_threads, respond)


class _CopyResponse(StreamingResponse):
    def __init__(self, site: Site, request: Request, copy: CopyRecord, cleanup: ExitStack) -> None:
        self._site, self.cleanup = site, cleanup
        self._file = file = cleanup.enter_context(site.delivery.opened(copy))
        self._link: StoredLink | None = None
        # Both stay the same when the copy is made again, or moves to another store.
        tag = f'"{file.issued.sha256}"'
        made = format_datetime(file.issued.marked_at, usegmt=True)
        size, unchanged = file.version.size, request.headers.get("if-range") in (None, tag, made)
        part = _range(request.headers.get("range", ""), size) if unchanged else None
        self._at, self._stop = part or (0, size)
        headers = attachment(file.issued.name) | {"ETag": tag, "Last-Modified": made}
        headers |= {"Accept-Ranges": "bytes", "Content-Length": str(self._stop - self._at)}
        if part:
            headers["Content-Range"] = f"bytes {self._at}-{self._stop - 1}/{size}"
        body = iter(()) if state_of(request).is_head else self._pieces()
        super().__init__(body, 206 if part else 200, headers, "application/pdf")

    def record(self, token_id: int, kind: str, link: StoredLink | None) -> None:
        share = self._share_left()
        with self._site.service.writing() as db:
            if link and not links.spend(db, link.id, share):
                raise signed_links.ended("used up")
            links.record_download(db, self._file.issued.number, token_id, kind, whole=share == 1)
        self._link = link

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await run_in_threadpool(self._finish)

    async def _pieces(self) -> AsyncIterator[bytes]:
        pieces = self._site.delivery.read(self._file, self._at, self._stop)
        async for piece in iterate_in_threadpool(pieces):
            if self._at + len(piece) == self._stop:  # so that it is done when the client is
                await run_in_threadpool(self.cleanup.close)
            for start in range(0, len(piece), _SENT_AT_ONCE):
                self._at += len(part := piece[start : start + _SENT_AT_ONCE])
                yield part
                await asyncio.sleep(0)  # lets a lost connection be noticed

    def _share_left(self) -> float:
        return (self._stop - self._at) / self._file.version.size

    def _finish(self) -> None:
        self.cleanup.close()
        if self._link and (unsent := self._share_left()):
            with self._site.service.writing() as db:
                links.refund(db, self._link.id, unsent)


def _range(header: str, size: int) -> tuple[int, int] | None:
    """From its first byte to before its last. None for the whole file."""
    if not (asked := _ONE_RANGE.fullmatch(header)):
        return None
    first, last, tail = asked.groups()
    start = max(0, size - int(tail)) if tail else int(first)
    stop = min(size, int(last) + 1) if last else size
    if start >= stop:
        whole = {"Content-Range": f"bytes */{size}"}
        raise HttpError(416, "The range is not within the file", "Ask for all of it.", whole)
    return start, stop
