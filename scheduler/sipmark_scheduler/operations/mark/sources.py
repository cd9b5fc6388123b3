"""Finding the PDFs below a folder."""

import os
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sipmark.storage import places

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
)


class Source(NamedTuple):
    place: str
    parts: tuple[str, ...]  # its path below the folder that was named, which its copies keep
    fault: OSError | None = None  # for a folder that cannot be listed


def identity(place: str) -> str:
    return place if places.is_remote(place) else os.path.realpath(place)


def walk(
    place: str, *, skip: Collection[str] = (), suffixes: tuple[str, ...] = (".pdf",)
) -> Iterator[Source]:
    """A file itself, or the files below a folder in order of name, but none below `skip`."""
    if places.is_folder(place):
        yield from _below(place, (), {identity(folder) for folder in (place, *skip)}, suffixes)
    else:
        yield Source(place, (places.name(place),))


def _below(
    folder: str, parts: tuple[str, ...], closed: set[str], suffixes: tuple[str, ...]
) -> Iterator[Source]:
    try:
        children = places.children(folder)
    except OSError as error:
        yield Source(folder, parts or (places.name(folder),), error)
        return
    for name, is_folder in children:
        child = places.join(folder, name)
        if is_folder:
            # Links are followed, but never back into a folder that is being walked.
            if (real := identity(child)) not in closed:
                yield from _below(child, (*parts, name), closed | {real}, suffixes)
        elif name.lower().endswith(suffixes) and not name.startswith("._"):  # macOS's side files
            yield Source(child, (*parts, name))
