"""Understanding an entry of the request stream, and ordering what it asks for."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from sipmark.client import MOST_KEY_BYTES, is_key
from sipmark.errors import RefusedError
from sipmark.jobs.contracts import Json
from sipmark.ledger.provenance.placing import choices
from sipmark.storage import places
from sipmark.storage.safe_names import recipient_folder, safe_part
from sipmark_scheduler.operations.mark.sources import spelled_as_stored
from sipmark_scheduler.operations.service import Service
from sipmark_scheduler.streams.roots import Roots

_MOST_BYTES = 65_536
_ONE_OBJECT = "Put one JSON object, in UTF-8, in a field named json."


class _Request(BaseModel):
    # A misspelt "recipient" must not become a copy for nobody.
    model_config = ConfigDict(extra="forbid", strict=True)

    key: str
    source: str


class _Extract(_Request):
    action: Literal["extract"]


class _Embed(_Request):
    action: Literal["embed"]
    out: str
    recipient: str | None = None
    identifier: str | None = None
    number: int | None = None
    methods: list[str] | None = None
    break_signatures: bool = False
    keep_images: bool = False
    stamp: str | None = None
    stamp_pages: str | None = None


_EITHER: TypeAdapter[_Embed | _Extract] = TypeAdapter(
    Annotated[_Embed | _Extract, Field(discriminator="action")]
)


def decode(fields: Mapping[bytes, bytes]) -> Json:
    """The entry's object, of which nothing is checked yet."""
    if b"json" not in fields:
        raise RefusedError("The entry has no field named json", _ONE_OBJECT)
    if len(fields[b"json"]) > _MOST_BYTES:
        raise RefusedError(
            f"The request has more than {_MOST_BYTES} bytes", "Send paths, not files."
        )
    try:
        request = json.loads(fields[b"json"].decode("utf-8-sig"))
    except (ValueError, RecursionError):
        raise RefusedError("The request is not JSON", _ONE_OBJECT) from None
    if not isinstance(request, dict):
        raise RefusedError("The request is not a JSON object", _ONE_OBJECT)
    return request


def key_of(request: Json) -> str:
    if not is_key(request.get("key")):
        remedy = f"Give it a key: text of 1 to {MOST_KEY_BYTES} bytes."
        raise RefusedError("The request has no usable key", remedy)
    return str(request["key"])


def order(service: Service, roots: Roots, given: Json, job_key: str) -> int:
    """Gives the job's id."""
    try:
        request = _EITHER.validate_python(given)
    except ValidationError as error:
        raise _refusal(error.errors()[0]) from None
    # Another spelling of its accents is another path, and so is checked too.
    source = roots.file(spelled_as_stored(roots.file(request.source)))
    if isinstance(request, _Extract):
        return service.trace([source], key=job_key)
    out = roots.folder(request.out)
    if not places.is_remote(out):
        # The recipient's folder, or the copy's own name, may be a link that leads out.
        below = [recipient_folder(request.recipient)] if request.recipient else []
        output = places.join(out, *below, safe_part(places.name(source)))
        for place in (output.rpartition("/")[0], *choices(output, source).values()):
            roots.folder(place)
    details = request.model_dump(exclude={"key", "action", "source", "out"})
    return service.mark_file(source, out, key=job_key, **details)


def _refusal(fault: Mapping[str, Any]) -> RefusedError:
    if fault["type"].startswith("union_tag"):
        return RefusedError("The request has no known action", 'Give "embed" or "extract".')
    field = ascii(str(fault["loc"][1])[:50]) if len(fault["loc"]) > 1 else "of some name"
    if fault["type"] == "missing":
        return RefusedError(f"The request lacks the field {field}", "Add it.")
    if fault["type"] == "extra_forbidden":
        return RefusedError(f"The request has an unknown field {field}", "Correct or remove it.")
    return RefusedError(f"The field {field} is not usable: {fault['msg']}", "Correct it.")
