"""Files as responses. A copy goes whole or in part, is recorded, and counts against its link."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import ExitStack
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
from sipmark_scheduler.operations.delivery import CopyFile, IssuedFile
from sipmark_scheduler.web import conditions, signed_links
from sipmark_scheduler.web.middleware import state_of
from sipmark_scheduler.web.site import Site

# A report shows strangers' files, so it may run nothing and load nothing.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'self'; sandbox allow-same-origin"
)
_SENT_AT_ONCE = 64 << 10  # bytes; a stalled connection holds this much in its buffer


def as_file(media_type: str, about: str, *other_statuses: int) -> dict[str, Any]:
    """What a route that answers with a file declares."""
    if media_type.startswith("text/"):
        content = {media_type: {"schema": {"type": "string"}}}
    else:  # some generators of clients know bytes only by the general type
        binary = {"schema": {"type": "string", "format": "binary"}}
        content = dict.fromkeys((media_type, "application/octet-stream"), binary)
    described = {"content": content, "description": about}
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
    asked, is_head = request.headers, state_of(request).is_head

    def respond() -> Response:
        with ExitStack() as cleanup:
            opened = site.delivery.opened(copy, more_to_come=is_head or "range" in asked)
            file = cleanup.enter_context(opened)
            validators = _validators(file.issued)
            conditions.check_unchanged(asked, validators)
            if conditions.has_already(asked, validators):
                return Response(None, 304, validators.as_headers())
            response = _CopyResponse(site, request, file, cleanup)
            if not is_head:
                response.record(token_id, kind, link, resuming=conditions.is_resume(asked))
            response.cleanup = cleanup.pop_all()
        return response

    return await asyncio.get_running_loop().run_in_executor(site.download_threads, respond)


def _validators(file: IssuedFile) -> conditions.Validators:
    """They stay the same when the same bytes are made again, or move to another store."""
    made = None if file.has_other_hashes else file.marked_at.replace(microsecond=0)
    return conditions.Validators(f'"{file.sha256}"', made)


class _CopyResponse(StreamingResponse):
    def __init__(self, site: Site, request: Request, file: CopyFile, cleanup: ExitStack) -> None:
        self._site, self._file, self.cleanup = site, file, cleanup
        self._link: StoredLink | None = None
        size, validators = file.version.size, _validators(file.issued)
        part = conditions.part_asked_for(request.headers, validators, size)
        self._at, self._stop = part or (0, size)
        headers = attachment(file.issued.name) | validators.as_headers()
        headers |= {"Accept-Ranges": "bytes", "Content-Length": str(self._stop - self._at)}
        if part:
            headers["Content-Range"] = f"bytes {self._at}-{self._stop - 1}/{size}"
        body = iter(()) if state_of(request).is_head else self._pieces()
        super().__init__(body, 206 if part else 200, headers, "application/pdf")

    def record(self, token_id: int, kind: str, link: StoredLink | None, *, resuming: bool) -> None:
        share = self._share_left()
        with self._site.service.writing() as db:
            if link and not links.spend(db, link.id, share, resuming=resuming):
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
