"""The limits and refusals that marking and tracing share. They load no PDF library."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

from sipmark.errors import RefusedError

# How much of a PDF sipmark will take. Past these, a file is refused before it costs much.
MOST_FILE_BYTES = 2 << 30
MOST_PAGES = 50_000
MOST_FORM_DEPTH = 32
MOST_OBJECT_DEPTH = 499
# One content, font or object stream, inflated. Images are never inflated for marking.
MOST_STREAM_BYTES = 256 << 20
# All content streams of a file, inflated, may be this many times its size, beyond one stream.
MOST_INFLATION = 100
# One page's content, with each form counted as often as it is drawn.
MOST_DRAWN_BYTES = 1 << 30
# Reading text takes some fifty times a stream's size. A larger one is a map or a drawing, and
# is carried over as it is.
MOST_READ_BYTES = 16 << 20


def in_megabytes(size: int) -> str:
    return f"{size / 2**20:,.0f} MB"


# Readers look this far from each end of a file for its header and its end marker.
_SLACK = 4096
_MOST_PADDING = 1 << 20  # that a transfer may have added after the end


class OverLimitError(RefusedError):
    """The file may be sound, but is past one of the limits."""


class DamagedError(RefusedError):
    """A parser cannot read the file, or not all of it."""


class PasswordNeededError(RefusedError):
    """No password that was tried opens the file."""


def check_file(path: Path) -> bool:
    """Refuse what cannot be a usable PDF, and say whether the file ends as a whole one does."""
    try:
        if path.exists() and not path.is_file():
            raise RefusedError("This is not a regular file", "Give the path of a PDF.")
        with path.open("rb") as file:
            head = file.read(_SLACK)
            size = file.seek(0, os.SEEK_END)
            ends_well = any(_ends_well(file, size, reach) for reach in (_SLACK, _MOST_PADDING))
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise RefusedError(
            f"The file cannot be read: {error.strerror}", "Check its path."
        ) from None
    if not size:
        raise RefusedError("The file is empty", "Export or fetch it again.")
    if b"%PDF-" not in head:
        raise RefusedError("The file is not a PDF", "Export it as one.")
    if size > MOST_FILE_BYTES:
        raise too_large(f"is larger than {in_megabytes(MOST_FILE_BYTES)}")
    return ends_well


def _ends_well(file: BinaryIO, size: int, reach: int) -> bool:
    file.seek(max(0, size - reach))
    tail = file.read()
    return max(tail.rfind(b"%%EOF"), tail.rfind(b"startxref")) > tail.rfind(b" obj")


def check_page_count(pages: int) -> None:
    if not pages:
        raise damaged("it has no pages")
    if pages > MOST_PAGES:
        raise too_large(f"has more than {MOST_PAGES:,} pages")


def too_large(how: str) -> RefusedError:
    return OverLimitError(f"The file {how}, which is sipmark's limit", "Split or simplify it.")


def damaged(cause: str) -> RefusedError:
    return DamagedError(f"The PDF is damaged: {cause}", "Export or fetch it again.")


def would_lose(parts: Iterable[str]) -> RefusedError:
    *first, last = sorted(parts)
    return damaged(f"a copy would lose {', '.join(first)}{' and ' * bool(first)}{last}")


def encrypted_in_part() -> RefusedError:
    cause = "The file is encrypted only in part, which a copy could not keep"
    return RefusedError(cause, "Encrypt all of it, or none.")


def needs_password(tried: Sequence[str]) -> RefusedError:
    cause = "None of the given passwords opens the file" if tried else "The file needs a password"
    return PasswordNeededError(cause, "Give it with --password-file.")
