"""What a search for masters leaves out of a folder, and what the user is told about it."""

import re
from dataclasses import dataclass, field

from sipmark.storage import places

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
_MOST_NAMED = 3


@dataclass
class PassedOver:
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
