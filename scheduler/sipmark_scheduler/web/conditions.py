"""Which bytes of a file a request gets, by its preconditions and its range (RFC 9110, 13.2.2)."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import format_datetime, parsedate_to_datetime

from starlette.datastructures import Headers

from sipmark_scheduler.web.errors import HttpError

# A server may answer any other Range with the whole file.
_ONE_RANGE = re.compile(r"bytes=\s*(?:([0-9]{1,18})-([0-9]{0,18})|-([0-9]{1,18}))\s*", re.I)
_GUESSABLE_BYTES = 16  # PDFs start alike, so a range that leaves out no more is the whole file


@dataclass(frozen=True)
class Validators:
    """What tells one file of a copy from another."""

    tag: str
    modified: datetime | None  # in whole seconds; None if a date would not tell them apart

    def as_headers(self) -> dict[str, str]:
        date = self.modified and format_datetime(self.modified, usegmt=True)
        return {"ETag": self.tag} | ({"Last-Modified": date} if date else {})


def is_resume(headers: Headers) -> bool:
    """Whether it asks to go on from within the file."""
    asked = _ONE_RANGE.fullmatch(headers.get("range", ""))
    return bool(asked and int(asked[1] or 0) > _GUESSABLE_BYTES)


def check_unchanged(headers: Headers, file: Validators) -> None:
    """Raises 412 if the client may have a part of another file."""
    if "if-match" in headers:
        is_same = bool(_tags(headers, "if-match") & {"*", file.tag})
    else:
        since = _date(headers, "if-unmodified-since")
        is_same = since is None or (file.modified is not None and file.modified <= since)
    if not is_same:
        raise HttpError(412, "This is not the file that you had", "Download all of it again.")


def has_already(headers: Headers, file: Validators) -> bool:
    if "if-none-match" in headers:
        return bool(_tags(headers, "if-none-match") & {"*", file.tag, f"W/{file.tag}"})
    since = _date(headers, "if-modified-since")
    return bool(since and file.modified and file.modified <= since)


def part_asked_for(headers: Headers, file: Validators, size: int) -> tuple[int, int] | None:
    """From its first byte to before its last. None for the whole file."""
    asked = _ONE_RANGE.fullmatch(headers.get("range", ""))
    if not asked or headers.get("if-range") not in (None, *file.as_headers().values()):
        return None
    first, last, tail = asked.groups()
    start = max(0, size - int(tail)) if tail else int(first)
    stop = min(size, int(last) + 1) if last else size
    if start >= stop:
        whole = {"Content-Range": f"bytes */{size}"}
        raise HttpError(416, "The range is not within the file", "Ask for all of it.", whole)
    return start, stop


def _tags(headers: Headers, name: str) -> set[str]:
    return {tag.strip() for tag in ",".join(headers.getlist(name)).split(",")}


def _date(headers: Headers, name: str) -> datetime | None:
    """One that cannot be read counts as not given."""
    with suppress(ValueError, OverflowError):
        date = parsedate_to_datetime(headers.get(name, ""))
        return date if date.tzinfo else date.replace(tzinfo=UTC)
    return None
