"""Finding copies, and what has become of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sipmark.installation.system import System
from sipmark.jobs.contracts import Json
from sipmark.ledger.access import links, tokens
from sipmark.ledger.audits import history
from sipmark.ledger.cases import leaks
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.paging import Page, Window
from sipmark.ledger.provenance import copies, retention
from sipmark.ledger.provenance.search import CopySearch
from sipmark.storage import places
from sipmark_scheduler.operations.mark.sources import spelled_as_stored


def find_copies(ledger: Ledger, source: str | None, **conditions: Any) -> Iterator[Json]:
    with ledger.read() as db:
        of_source = {} if source is None else source_condition(db, source)
    return copies.every(ledger, copies.matching(**conditions, **of_source))


def search_widening(ledger: Ledger, wanted: CopySearch, window: Window) -> tuple[Page[Json], bool]:
    """If no name is exactly the text, those that contain it. Says whether it came to that."""
    with ledger.read() as db:
        page = wanted.run(db, window)
        if page.items or wanted.partial or window.cursor or not wanted.text:
            return page, False
        return replace(wanted, partial=True).run(db, window), True


def copy_history(system: System, number: int, most: int) -> Json:
    """What has become of a copy: its latest audit, and its latest leaks, links and downloads."""
    with system.ledger.read() as db:
        return {
            "owner": retention.owner(db, number),
            "kept": retention.is_kept(db, number),
            "check": history.latest_checks(db, [number]).get(number),
            "leaks": leaks.of_copy(db, system.keyring, number, most),
            "links": links.of_copy(db, number)[:most],
            "downloads": links.downloads_of(db, number, most),
            "names": tokens.names(db),
        }


def source_condition(db: Connection, given: str) -> dict[str, Any]:
    """Arguments for `copies.matching`, from the first reading of `given` that has copies.

    It is read as a path or folder, a file's name, a master's hash, and last as a file that has
    since been moved or renamed, which its bytes still tell.
    """
    place = spelled_as_stored(places.locate(given))
    readings: list[dict[str, Any]] = [{"source": place}, {"source": given}, {"master": given}]
    for condition in readings:
        if copies.exist(db, copies.matching(**condition)):
            return condition
    with suppress(OSError):
        return {"master": places.sha256(place)}
    return {"source": place}
