"""Reports that callers fetch, and the names under which files are saved."""

import re
from typing import Any
from urllib.parse import quote

from starlette.responses import HTMLResponse, Response, StreamingResponse

from sipmark.ledger.queue.results import JobReport
from sipmark.storage.ranges import FileVersion, current_version
from sipmark.storage.safe_names import safe_part
from sipmark_scheduler.web.errors import HttpError

# A report shows strangers' files, so it may run nothing and load nothing.
_REPORT_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'none'; "
    "base-uri 'none'; frame-ancestors 'self'; sandbox allow-same-origin"
)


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


def trace_report(job: JobReport) -> Response:
    return report_page(b"".join(_stored(job, "report", "Trace with ?report=true.").read()))


def evidence_archive(job: JobReport) -> Response:
    archive = _stored(job, "evidence", "A trace with ?report=true has it, if it names a copy.")
    headers = attachment(f"evidence-{job.id}.zip") | {"Content-Length": str(archive.size)}
    return StreamingResponse(archive.read(), 200, headers, "application/zip")


def _stored(job: JobReport, what: str, remedy: str) -> FileVersion:
    if not (place := job.result.get(what)):
        raise HttpError(404, f"Job {job.id} has no {what}", remedy)
    try:
        return current_version(place)
    except OSError as error:
        cause = f"The {what} cannot be read: {error.strerror}"
        raise HttpError(404, cause, "Trace the file again.") from error
