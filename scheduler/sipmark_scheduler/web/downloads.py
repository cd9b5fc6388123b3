"""Files that callers fetch: copies, and reports."""

import re
import shutil
import tempfile
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.types import Receive, Scope, Send

from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.queue.results import JobReport
from sipmark.storage import bucket, disk, places
from sipmark.storage.safe_names import safe_part
from sipmark_scheduler.web.errors import HttpError

# A report shows strangers' files, so it may run nothing and load nothing.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'self'; sandbox allow-same-origin"
)
_REPAIR = "The operator can restore it with `sipmark audit --repair`."


def check_made(copy: Json) -> None:
    if copy["status"] == Status.QUEUED:
        raise HttpError(409, "The copy is not made yet", "Wait until its job is done.")
    if copy["status"] != Status.MARKED:
        raise HttpError(409, "The copy could not be made", "Its job gives the reason.")
    if copy["output"] is None or copy["replaced"]:
        raise HttpError(409, "The copy's file is no longer kept", "Order a new copy.")


def copy_file(copy: Json) -> Response:
    """Only the very bytes that were issued: another's copy in their place would accuse another."""
    check_made(copy)
    place = copy["output"]
    scratch = Path(tempfile.mkdtemp(prefix="sipmark-")) if places.is_remote(place) else None
    try:
        file = _verified(place, copy["sha256"], scratch)
    except BaseException:
        _remove(scratch)
        raise
    name = places.name(copy["source"])
    name = name if name.lower().endswith(".pdf") else f"{name}.pdf"
    headers = attachment(name) | {"ETag": f'"{copy["sha256"]}"'}
    return _CopyResponse(file, headers, scratch)


def attachment(name: str) -> dict[str, str]:
    safe = safe_part(name)
    plain = re.sub(r"[^A-Za-z0-9 ._~-]", "_", safe)
    exact = "" if plain == safe else f"; filename*=UTF-8''{quote(safe, safe='')}"
    return {"Content-Disposition": f'attachment; filename="{plain}"{exact}'}


def report_page(html: str | bytes) -> Response:
    return HTMLResponse(html, headers={"Content-Security-Policy": _REPORT_POLICY})


def evidence(job: JobReport) -> Response:
    if not (place := job.result.get("report")):
        raise HttpError(404, f"Job {job.id} has no evidence report", "Trace with ?report=true.")
    try:
        with places.local_file(place) as file:
            return report_page(file.read_bytes())
    except OSError as error:
        cause = f"The report cannot be read: {error.strerror}"
        raise HttpError(404, cause, "Trace the file again.") from error


class _CopyResponse(FileResponse):
    chunk_size = 1 << 20

    def __init__(self, file: Path, headers: dict[str, str], scratch: Path | None) -> None:
        super().__init__(file, headers=headers, media_type="application/pdf")
        self._scratch = scratch

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            _remove(self._scratch)


def _verified(place: str, sha256: str, scratch: Path | None) -> Path:
    file = scratch / "copy.pdf" if scratch else Path(place)
    try:
        if scratch:
            bucket.download(place, file)
        disk.open_regular(file).close()
        state = file.stat()
        found = _sha256(file, state.st_ino, state.st_size, state.st_ctime_ns)
    except OSError as error:
        raise HttpError(
            409, f"The copy's file cannot be read: {error.strerror}", _REPAIR
        ) from error
    if found != sha256:
        raise HttpError(409, "The copy's file has changed since it was made", _REPAIR)
    return file


@lru_cache(maxsize=1024)
def _sha256(file: Path, *_state: int) -> str:
    """Once for each state of a file, as a resumed download asks for it piece by piece."""
    return places.sha256(file)


def _remove(scratch: Path | None) -> None:
    if scratch:
        shutil.rmtree(scratch, ignore_errors=True)
