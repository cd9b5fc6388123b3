"""Objects in S3. The endpoint and the credentials come from the usual AWS settings."""

import errno
import mimetypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from posixpath import splitext
from typing import Any, NamedTuple

from sipmark.errors import UnavailableError

SCHEME = "s3://"

_without_conditions: set[str] = set()  # buckets that answered `If-None-Match` with 501


@contextmanager
def _reaching(url: str) -> Iterator[Any]:
    """The file system, with what may pass told apart from what will not."""
    import fsspec
    from botocore.exceptions import BotoCoreError, ClientError, ParamValidationError

    try:
        # Jobs are retried from the ledger, so a worker need not sit out an outage here.
        config = {"retries": {"max_attempts": 1}, "connect_timeout": 10, "read_timeout": 60}
        yield fsspec.filesystem("s3", use_listings_cache=False, config_kwargs=config)
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, "No such bucket or object", url) from error
    except PermissionError as error:
        raise PermissionError(errno.EACCES, "Access denied", url) from error
    except ParamValidationError as error:
        raise OSError(errno.EINVAL, "Not a valid S3 address", url) from error
    except (BotoCoreError, ClientError, OSError) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EEXIST):
            raise
        remedy = "Check the S3 service, AWS_ENDPOINT_URL and the AWS credentials."
        raise UnavailableError(f"Cannot reach {url}: {error}", remedy) from error


def _address(url: str) -> dict[str, str]:
    bucket, _, key = url.removeprefix(SCHEME).partition("/")
    return {"Bucket": bucket, "Key": key}


def _http_status(error: OSError) -> int | None:
    """Of the answer that s3fs made this error from."""
    answer = getattr(error.__cause__, "response", None) or {}
    status: int | None = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status


def kind(url: str) -> str | None:
    """ "file", "directory", or None where there is nothing."""
    try:
        with _reaching(url) as s3:
            about = s3.info(url)
    except FileNotFoundError:
        return None
    if about["type"] == "file" and not about["size"]:
        # Some tools stand for a folder with an empty object of its name.
        with suppress(PermissionError):
            if any(_listing(url.rstrip("/") + "/")):
                return "directory"
    return str(about["type"])


def state(url: str) -> tuple[int, datetime, str]:
    """An object's size, the time when it was written, and its ETag."""
    with _reaching(url) as s3:
        head = s3.call_s3("head_object", **_address(url))
    return head["ContentLength"], head["LastModified"], head["ETag"]


def read(url: str, etag: str, start: int, stop: int) -> bytes | None:
    """Only these bytes are fetched. None if the object no longer has that ETag."""
    from fsspec.asyn import sync

    async def fetch(s3: Any) -> bytes | None:
        answer = await s3._call_s3("get_object", Range=f"bytes={start}-{stop - 1}", **_address(url))
        async with answer["Body"]:
            content: bytes = await answer["Body"].read()
        # A service that ignores the range sends everything.
        part = content if "ContentRange" in answer else content[start:stop]
        return part if answer["ETag"] == etag else None

    with _reaching(url) as s3:
        part: bytes | None = sync(s3.loop, fetch, s3)
    return part


def download(url: str, file: Path) -> None:
    with _reaching(url) as s3:
        s3.get_file(url, str(file))


def upload(file: Path, url: str, *, replace: bool) -> bool:
    """An object appears whole or not at all. False if one is there and is not to be replaced."""
    # Not every S3 service honours a conditional write, so look first as well.
    if not replace and kind(url) == "file":
        return False
    bucket = _address(url)["Bucket"]
    with _reaching(url) as s3:
        put = partial(s3.put_file, str(file), url, ContentType=_content_type(url))
        if not replace and bucket not in _without_conditions:
            try:
                put(mode="create")
                return True
            except OSError as error:
                if isinstance(error, FileExistsError) or _http_status(error) == 412:
                    return False
                if _http_status(error) != 501:
                    raise
        put(mode="overwrite")
    if not replace:
        _without_conditions.add(bucket)
    return True


def writes_conditionally(url: str) -> bool:
    """False once this process has had to write to the URL's bucket without `If-None-Match`."""
    return _address(url)["Bucket"] not in _without_conditions


def _content_type(url: str) -> str:
    """By the object's name, as the local file is a draft with a name of its own."""
    return mimetypes.types_map.get(splitext(url)[1].lower(), "application/octet-stream")


def remove(url: str) -> None:
    with _reaching(url) as s3:
        s3.rm_file(url)


def children(url: str) -> list[tuple[str, bool]]:
    """The names directly below a prefix, each with whether it is a prefix itself.

    A key may hold `//`, which is a folder with no name. What lies in it counts as lying here,
    with a name that starts with a slash.
    """
    listed = list(_listing(url.rstrip("/") + "/"))
    folders = {entry.name for entry in listed if entry.is_folder}
    real = (entry for entry in listed if entry.is_folder or entry.size or entry.name not in folders)
    return [(entry.name, entry.is_folder) for entry in real]


def dated_objects(url: str) -> list[tuple[float, int, str]]:
    objects = (entry for entry in _listing(f"{url}/") if not entry.is_folder)
    return [(entry.written, entry.size, f"{url}/{entry.name}") for entry in objects]


def versions(url: str) -> list[tuple[str, int, str]]:
    """The address, size and ETag of each object directly below a prefix."""
    objects = (entry for entry in _listing(f"{url}/") if entry.etag)
    return [(f"{url}/{entry.name}", entry.size, entry.etag) for entry in objects]


class _Entry(NamedTuple):
    name: str
    is_folder: bool
    size: int = 0
    written: float = 0
    etag: str = ""


def _listing(url: str) -> Iterator[_Entry]:
    """s3fs's own would drop the slashes that a key repeats."""
    bucket, prefix = _address(url).values()
    asked = {"Bucket": bucket, "Prefix": prefix, "Delimiter": "/"}
    while True:
        with _reaching(url) as s3:
            page = s3.call_s3("list_objects_v2", **asked)
        for found in page.get("Contents", []):
            if name := found["Key"].removeprefix(prefix):
                written = found["LastModified"].timestamp()
                yield _Entry(name, False, found["Size"], written, found.get("ETag", ""))
        for found in page.get("CommonPrefixes", []):
            if name := found["Prefix"].removeprefix(prefix).removesuffix("/"):
                yield _Entry(name, True)
            else:
                yield from (entry._replace(name=f"/{entry.name}") for entry in _listing(f"{url}/"))
        if not page.get("IsTruncated"):
            return
        asked["ContinuationToken"] = page["NextContinuationToken"]
