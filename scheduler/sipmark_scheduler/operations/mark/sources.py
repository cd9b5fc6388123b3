"""Finding the PDFs below a folder."""

import os
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

from sipmark.storage import places
from sipmark_scheduler.operations.mark.passed_over import PassedOver

FOUND_SUFFIXES = (
    ".pdf",
    ".png",
    ".jpg",
    ".jpeg",
    ".webp",
    ".tif",
    ".tiff",
    ".gif",
    ".bmp",
    ".avif",
    ".heic",
    ".heif",
    ".zip",
    ".cbz",
)


class Source(NamedTuple):
    place: str
    parts: tuple[str, ...]  # its path below the folder that was named, which its copies keep
    fault: OSError | None = None  # for a folder that cannot be listed


def identity(place: str) -> str:
    return place if places.is_remote(place) else os.path.realpath(place)


def spelled_as_stored(place: str) -> str:
    """The place with its accents as the disk has them: as one character, or as two."""
    folder, _, name = place.rpartition("/")
    if place.isascii() or places.exists(place):
        return place
    folder, composed = spelled_as_stored(folder), unicodedata.normalize("NFC", name)
    with suppress(OSError):
        names = [child for child, _ in places.children(folder or "/")]
        alike = [child for child in names if unicodedata.normalize("NFC", child) == composed]
        if name in alike or len(alike) == 1:
            return places.join(folder, name if name in alike else alike[0])
    return place


def walk(
    place: str,
    *,
    skip: Collection[str] = (),
    suffixes: tuple[str, ...] = (".pdf",),
    passed_over: PassedOver | None = None,
) -> Iterator[Source]:
    """A file itself, or the files below a folder in order of name, but none below `skip`.

    With `passed_over`, waste bins and the like are left out, and noted there.
    """
    if places.is_folder(place):
        closed = {identity(folder) for folder in (place, *skip)}
        yield from _below(place, (), closed, suffixes, passed_over)
    else:
        yield Source(place, (places.name(place),))


def _below(
    folder: str,
    parts: tuple[str, ...],
    closed: set[str],
    suffixes: tuple[str, ...],
    passed_over: PassedOver | None,
) -> Iterator[Source]:
    try:
        children = places.children(folder)
    except OSError as error:
        yield Source(folder, parts or (places.name(folder),), error)
        return
    for name, is_folder in children:
        child = places.join(folder, name)
        name = name.lstrip("/")  # an S3 key may repeat its slashes, which a copy's path does not
        if passed_over and passed_over.takes(child, is_folder):
            continue
        if is_folder:
            # Links are followed, but never back into a folder that is being walked.
            if (real := identity(child)) not in closed:
                yield from _below(child, (*parts, name), closed | {real}, suffixes, passed_over)
        elif name.lower().endswith(suffixes) and not name.startswith("._"):  # macOS's side files
            yield Source(child, (*parts, name))
