"""Telling which files have changed since they were last read, without reading them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from sipmark.ledger import file_hashes
from sipmark.ledger.database import Ledger
from sipmark.ledger.file_hashes import Sighting
from sipmark.storage import bucket, places

_AT_ONCE = 500  # places in one statement: well below any database's limit on parameters
# From this many objects in one folder of a bucket, the folder is listed, which gives a thousand
# versions in one request. By judgement.
_WORTH_A_LISTING = 20


def look(ledger: Ledger, files: Sequence[str]) -> list[Sighting]:
    """One for each place, in order. Pass those that you then read to `file_hashes.remember`."""
    listed: dict[str, str] = {}
    folders = Counter(file.rpartition("/")[0] for file in files if places.is_remote(file))
    for folder, count in folders.items():
        if count >= _WORTH_A_LISTING:
            with suppress(OSError):  # reading may be allowed where listing is not
                listed |= {place: f"{size}-{tag}" for place, size, tag in bucket.versions(folder)}
    seen: dict[str, Sighting] = {}
    for start in range(0, len(files), _AT_ONCE):
        versions = {f: listed.get(f) or _version(f) for f in files[start : start + _AT_ONCE]}
        with ledger.read() as db:
            seen |= {each.place: each for each in file_hashes.recall(db, versions)}
    return [seen[file] for file in files]


def _version(place: str) -> str | None:
    try:
        version = places.current_version(place)
    except OSError:
        return None
    # Some network disks keep no time of change, but only that of writing.
    written = "" if places.is_remote(place) else f"-{version.modified.timestamp()}"
    return f"{version.size}-{version.tag}{written}"
