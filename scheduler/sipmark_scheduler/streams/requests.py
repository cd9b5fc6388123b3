"""An entry of the request stream: understood, held to SIPMARK_ROOTS, and ordered."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from sipmark.app.system import System
from sipmark.client import MOST_KEY_BYTES, is_key
from sipmark.errors import RefusedError, UsageError
from sipmark.records import MOST_TEXT_BYTES, CopyRequest, Json, Listing
from sipmark.storage import places
from sipmark_scheduler.operations.issuing import checked_with_columns, order_file, single_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.orders import places_written
from sipmark_scheduler.operations.plan import for_titles
from sipmark_scheduler.operations.sources import identity, spelled_as_stored

# Steps that some S3 servers resolve, and what fsspec reads as a version, a chain or a pattern.
_UNSAFE_KEY = re.compile(r"(^|/)\.{0,2}(/|$)|[?*\\\x00-\x1f]|::")
_FORM = "Give an absolute path or an s3:// URL."
_MOST_BYTES = 65_536  # far more than any request of paths and names needs
_ONE_OBJECT = "Put one JSON object, in UTF-8, in a field named json."


class _Request(BaseModel):
    # A misspelt "recipient" must not become a copy for nobody.
    model_config = ConfigDict(extra="forbid", strict=True)

    key: str


class _Extract(_Request):
    action: Literal["extract"]
    source: str


class _Embed(_Request):
    action: Literal["embed"]
    source: str = ""
    title: str | None = None
    out: str
    recipient: str | None = None
    identifier: str | None = None
    columns: dict[str, str] = {}
    number: int | None = None
    methods: list[str] | None = None
    break_signatures: bool = False
    keep_images: bool = False
    stamp: str | None = None
    stamp_pages: str | None = None
    stamp_style: str | None = None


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


def order(service: Service, roots: "Roots", given: Json, job_key: str) -> int:
    """Gives the job's id."""
    try:
        request = _EITHER.validate_python(given)
    except ValidationError as error:
        raise _refusal(error.errors()[0]) from None
    if isinstance(request, _Extract):
        return service.trace([_source(roots, request.source)], key=job_key)
    if ("source" in given) == (request.title is not None):
        cause = "has both 'source' and" if "source" in given else "lacks the field 'source' or"
        raise RefusedError(f"The request {cause} 'title'", "Give one of the two.")
    asked = request.model_dump(exclude={"key", "action", "source", "title", "out"})
    # With columns it is like a row of a list, where a namesake gets a folder of their own.
    wanted = CopyRequest(**asked, listing=Listing() if request.columns else None)
    if request.title is None:
        source = single_file(_source(roots, request.source))
    else:
        [(source, _)] = for_titles(service.system.ledger, [request.title], [wanted])
    out = roots.folder(request.out)
    if not places.is_remote(out):
        # The recipient's folder, or the copy's own name, may be a link that leads out.
        for place in places_written(source, checked_with_columns(wanted), out):
            roots.folder(place)
    return order_file(service, source, out, wanted, key=job_key)


def _source(roots: "Roots", given: str) -> str:
    # Another spelling of its accents is another path, and so is checked too.
    return roots.file(spelled_as_stored(roots.file(given)))


def _refusal(fault: Mapping[str, Any]) -> RefusedError:
    if fault["type"].startswith("union_tag"):
        return RefusedError("The request has no known action", 'Give "embed" or "extract".')
    field = ascii(str(fault["loc"][1])[:50]) if len(fault["loc"]) > 1 else "of some name"
    if fault["type"] == "missing":
        return RefusedError(f"The request lacks the field {field}", "Add it.")
    if fault["type"] == "extra_forbidden":
        return RefusedError(f"The request has an unknown field {field}", "Correct or remove it.")
    return RefusedError(f"The field {field} is not usable: {fault['msg']}", "Correct it.")


class Roots:
    """The folders that other services' requests may read and write."""

    def __init__(self, system: System) -> None:
        try:
            self._roots = [places.locate(root) for root in system.settings.roots]
        except UsageError as error:
            raise UsageError(f"SIPMARK_ROOTS is not usable: {error.cause}", _FORM) from None
        # The key and the masters stay closed, even if a root contains them.
        self._closed = [str(system.settings.home), system.store.root]

    def folder(self, given: str) -> str:
        """The place to use for a folder: with its links resolved."""
        return self._admitted(_located(given), given)

    def file(self, given: str) -> str:
        """The place to use for a file. It keeps its own name, even if that is a link's."""
        place = _located(given)
        self._admitted(place, given)
        if places.is_remote(place):
            return place
        folder, _, name = place.rpartition("/")
        named = places.join(identity(folder or "/"), name)
        return named if self._allows(named) else identity(place)

    def _admitted(self, place: str, given: str) -> str:
        real = identity(place)
        # Resolving gives up at a loop of links, or a path too long, and leaves the rest as it is.
        resolved = len(os.fsencode(real)) <= MOST_TEXT_BYTES and identity(real) == real
        if not (resolved and self._allows(real)):
            if not self._roots:
                remedy = "Set SIPMARK_ROOTS for the scheduler."
                raise RefusedError("No folder is open to other services", remedy)
            cause = f"{given} leads outside the folders that requests may use"
            raise RefusedError(cause, "Choose a place within SIPMARK_ROOTS.")
        return real

    def _allows(self, real: str) -> bool:
        return _within(real, self._roots) and not _within(real, self._closed)


def _located(given: str) -> str:
    if places.is_remote(given):
        if _UNSAFE_KEY.search(given.removeprefix("s3://").removesuffix("/")):
            remedy = "Leave out empty steps, dots as steps, and ? * \\ ::"
            raise RefusedError(f"{given} is not a plain S3 address", remedy)
    elif not given.startswith(("/", "file:///")):
        raise RefusedError(f"{given!r} is not an absolute path", _FORM)
    elif given.startswith("file:") and any(urlsplit(given)[3:]):
        raise RefusedError(f"{given} has a query or a fragment", _FORM)
    try:
        place = places.locate(given)
        # A file URL's escapes are checked too, now that they are undone.
        return places.locate(place.encode().decode())
    except (ValueError, OSError):
        raise RefusedError(f"{given!r} is not a path", _FORM) from None


def _within(real: str, folders: Iterable[str]) -> bool:
    return any(f"{real}/".startswith(f"{identity(folder).rstrip('/')}/") for folder in folders)
