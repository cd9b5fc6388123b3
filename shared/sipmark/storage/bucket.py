"""Objects in S3. The endpoint and the credentials come from the usual AWS settings."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sipmark.errors import UnavailableError

SCHEME = "s3://"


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


def kind(url: str) -> str | None:
    """ "file", "directory", or None where there is nothing."""
    try:
        with _reaching(url) as s3:
            return str(s3.info(url)["type"])
    except FileNotFoundError:
        return None


def download(url: str, file: Path) -> None:
    with _reaching(url) as s3:
        s3.get_file(url, str(file))


def upload(file: Path, url: str, *, replace: bool) -> bool:
    """An object appears whole or not at all. False if one is there and is not to be replaced."""
    # Not every S3 service honours a conditional write, so look first as well.
    if not replace and kind(url) == "file":
        return False
    try:
        with _reaching(url) as s3:
            s3.put_file(str(file), url, mode="overwrite" if replace else "create")
    except FileExistsError:
        return False
    return True


def remove(url: str) -> None:
    with _reaching(url) as s3:
        s3.rm_file(url)


def children(url: str) -> list[tuple[str, bool]]:
    """The names directly below a prefix, each with whether it is a prefix itself."""
    prefix = url.removeprefix(SCHEME).rstrip("/") + "/"
    with _reaching(url) as s3:
        entries = s3.ls(url, detail=True)
    named = ((entry["name"].removeprefix(prefix), entry["type"]) for entry in entries)
    return [(name, kind == "directory") for name, kind in named if name and "/" not in name]
