"""Files that callers send. They go to disk as they come, and only once the caller is admitted."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Request
from starlette.datastructures import FormData, UploadFile

from sipmark.jobs.contracts import Json
from sipmark.ledger.access.tokens import Caller
from sipmark_scheduler.web.access import job_key
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import SMALL_BODY, state_of
from sipmark_scheduler.web.site import CurrentSite, Site

MOST_FILES = 20  # of one leak
_MOST_NAME = 200


async def _received(request: Request, site: CurrentSite) -> AsyncIterator[FormData]:
    state, most = state_of(request), site.settings.upload_mb << 20
    state.most_bytes, state.limit = most + SMALL_BODY, f"{site.settings.upload_mb:,} MB"
    try:
        form = await request.form(max_files=MOST_FILES, max_fields=8, max_part_size=SMALL_BODY)
    except OSError as error:
        cause = f"The server cannot store the upload: {error.strerror}"
        raise HttpError(503, cause, "Free some space in its temporary folder.") from error
    try:
        if sum(file.size or 0 for file in files_in(form)) > most:
            raise state.too_large()
        yield form
    finally:
        await form.close()


# FastAPI would read a declared file before it checked the scope. A route names this last instead.
Upload = Annotated[FormData, Depends(_received)]


def openapi_body(*, several: bool) -> Json:
    """An Upload for OpenAPI."""
    file = {"type": "string", "format": "binary"}
    files = {"type": "array", "items": file, "minItems": 1, "maxItems": MOST_FILES}
    fields = {"file": files if several else file}
    form = {"schema": {"type": "object", "properties": fields, "required": ["file"]}}
    return {"requestBody": {"required": True, "content": {"multipart/form-data": form}}}


def files_in(form: FormData) -> list[UploadFile]:
    # A browser sends a nameless, empty part when no file was chosen.
    parts = (part for part in form.getlist("file") if isinstance(part, UploadFile))
    if files := [part for part in parts if part.filename or part.size]:
        return files
    raise HttpError(
        422, "The request has no file", "Send it as multipart/form-data, in a part named `file`."
    )


def name_of(file: UploadFile) -> str:
    """Without the folders that some clients put before it."""
    name = (file.filename or "").replace("\\", "/").rpartition("/")[2].strip()
    return name[-_MOST_NAME:] or "upload"


def start_trace(
    site: Site,
    caller: Caller,
    form: FormData,
    *,
    source: str | None,
    report: bool,
    key: str | None = None,
) -> int:
    files = [(name_of(file), file.file) for file in files_in(form)]
    return site.service.trace_uploads(files, source, report=report, key=job_key(caller, key))
