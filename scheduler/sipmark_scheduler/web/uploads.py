"""Files that callers send. They go to disk as they come, and only once the caller is admitted."""

from collections.abc import AsyncIterator, Callable
from typing import Annotated, BinaryIO

from fastapi import Depends, Request
from starlette.datastructures import FormData, UploadFile

from sipmark.records import Json
from sipmark_scheduler.operations.cases import MOST_FILES
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import SMALL_BODY, state_of
from sipmark_scheduler.web.site import CurrentSite

MOST_TITLES = 200  # that are dropped at once
_MOST_NAME = 200


def _receiver(most_files: int) -> Callable[..., AsyncIterator[FormData]]:
    async def received(request: Request, site: CurrentSite) -> AsyncIterator[FormData]:
        state, most = state_of(request), site.settings.upload_mb << 20
        state.most_bytes, state.limit = most + SMALL_BODY, f"{site.settings.upload_mb:,} MB"
        try:
            form = await request.form(max_files=most_files, max_fields=8, max_part_size=SMALL_BODY)
        except OSError as error:
            cause = f"The server cannot store the upload: {error.strerror}"
            raise HttpError(503, cause, "Free some space in its temporary folder.") from error
        try:
            if sum(file.size or 0 for file in _parts(form)) > most:
                raise state.too_large()
            yield form
        finally:
            await form.close()

    return received


# FastAPI would read a declared file before it checked the scope. A route names these last instead.
Upload = Annotated[FormData, Depends(_receiver(MOST_FILES))]
TitlesUpload = Annotated[FormData, Depends(_receiver(MOST_TITLES))]


def openapi_body(*, several: bool, required: bool = True, **texts: str) -> Json:
    """An Upload for OpenAPI. `texts` describes its other fields."""
    file = {"type": "string", "format": "binary"}
    files = {"type": "array", "items": file, "minItems": 1, "maxItems": MOST_FILES}
    fields = {name: {"type": "string", "description": about} for name, about in texts.items()}
    schema = {"type": "object", "properties": {"file": files if several else file, **fields}}
    form = {"schema": schema | ({"required": ["file"]} if required else {})}
    return {"requestBody": {"required": required, "content": {"multipart/form-data": form}}}


def files_in(form: FormData, *, required: bool = True) -> list[tuple[str, BinaryIO]]:
    """Each with its name."""
    if (files := _parts(form)) or not required:
        return [(_name_of(file), file.file) for file in files]
    raise HttpError(
        422, "The request has no file", "Send it as multipart/form-data, in a part named `file`."
    )


def text_in(form: FormData, name: str) -> str | None:
    """None if it is blank, as a browser sends every field."""
    value = form.get(name)
    return value.strip() or None if isinstance(value, str) else None


def _parts(form: FormData) -> list[UploadFile]:
    # A browser sends a nameless, empty part when no file was chosen.
    parts = (part for part in form.getlist("file") if isinstance(part, UploadFile))
    return [part for part in parts if part.filename or part.size]


def _name_of(file: UploadFile) -> str:
    """Without the folders that some clients put before it."""
    name = (file.filename or "").replace("\\", "/").rpartition("/")[2].strip()
    return name[-_MOST_NAME:] or "upload"
