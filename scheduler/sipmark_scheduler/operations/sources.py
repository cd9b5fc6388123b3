"""Finding the PDFs below a folder, and telling the user what was left out."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from sipmark.errors import UsageError
from sipmark.ledger.masters import Standing
from sipmark.storage import places

FOUND_SUFFIXES = (
    *(".pdf", ".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".gif", ".bmp", ".avif"),
    *(".heic", ".heif", ".zip", ".cbz", ".eml", ".mbox", ".tar", ".cbt", ".tgz", ".tbz2", ".txz"),
    *(kind + packing for kind in (".tar", ".pdf") for packing in (".gz", ".bz2", ".xz", ".zst")),
    # These are not opened, but a copy may be inside, so they are reported.
    *(".7z", ".cb7", ".rar", ".cbr", ".msg"),
)
# The waste bins, old versions and side files of systems, file servers and synchronisers.
_BIN = re.compile(
    r"\.trash(es|[-.].*)?|\.stversions|[#@.$]recycle([._ ]?bin)?|recycler|network trash folder"
    r"|[#.~]snapshots?|@recently-snapshot|\.zfs|@eadir|\.dropbox\.cache|\.sync|\.syncarchive"
    r"|\.synologyworkingdirectory|\.deleted|\.git|\.svn|\.hg|__macosx|\.appledouble"
    r"|\.temporaryitems|\.documentrevisions-v\d+|system volume information|lost\+found",
    re.IGNORECASE,
)
_DELETED_FILE = re.compile(r"\.trashed-\d+-|\.pending-\d+-|~\$")  # Android's, and Office's locks
_OTHER_BOOKS = (".epub", ".mobi", ".azw", ".azw3", ".djvu", ".fb2", ".cbz", ".cbr")
_MOST_NAMED = 3  # so that a remark stays one line


class Source(NamedTuple):
    place: str
    parts: tuple[str, ...]  # its path below the folder that was named, which its copies keep
    fault: OSError | None = None  # for a folder that cannot be listed
    edition: Standing | None = None  # for a title from the ledger, whose file may be long gone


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


def roots_of(sources: Iterable[str]) -> list[str]:
    """The places of the files and folders that a user has named, each once."""
    roots = list(dict.fromkeys(spelled_as_stored(places.locate(given)) for given in sources))
    for root in roots:
        if not places.exists(root):
            raise UsageError(f"There is no {root}", "Name a PDF, or a folder of them.")
    return roots


def walk(
    place: str,
    *,
    skip: Collection[str] = (),
    suffixes: tuple[str, ...] = (".pdf",),
    passed_over: "PassedOver | None" = None,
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
    passed_over: "PassedOver | None",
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


@dataclass
class PassedOver:
    """What a search for masters has left out."""

    discarded: list[str] = field(default_factory=list)
    other_books: list[str] = field(default_factory=list)
    in_the_cloud: list[str] = field(default_factory=list)

    def takes(self, place: str, is_folder: bool) -> bool:
        """Whether this file or folder is to be left out. If so, it is noted."""
        name = places.name(place).lower()
        if _is_bin(place) if is_folder else _DELETED_FILE.match(name) and name.endswith(".pdf"):
            self.discarded.append(place)
        elif is_folder or name.startswith("._"):
            return False
        elif name.endswith(_OTHER_BOOKS):
            self.other_books.append(place)
        elif name.endswith(".pdf.icloud"):
            self.in_the_cloud.append(place)
        else:
            return False
        return True

    def remarks(self) -> list[str]:
        reasons = {
            "Skipped, as waste bins, old versions or a program's own files": self.discarded,
            "Skipped, as only PDFs can be marked": self.other_books,
            "Skipped, as iCloud has not downloaded them": self.in_the_cloud,
        }
        return [f"{reason}: {_some_of(found)}." for reason, found in reasons.items() if found]


def _is_bin(folder: str) -> bool:
    if places.name(folder) == "Trash":  # a Linux desktop's, unless it is a title
        return all(places.is_folder(places.join(folder, part)) for part in ("files", "info"))
    return bool(_BIN.fullmatch(places.name(folder)))


def _some_of(found: list[str]) -> str:
    more = f" and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    return ", ".join(found[:_MOST_NAMED]) + more
