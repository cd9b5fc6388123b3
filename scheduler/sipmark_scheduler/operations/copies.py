"""Finding copies, retiring them from audits, and making and revoking their links.

A retired copy keeps its file, and still traces. A link's address is the web server's to sign.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import audits, cases, copies, links, tokens
from sipmark.ledger.copies import CopyRecord, CopySearch
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.links import DownloadRecord, StoredLink, Terms
from sipmark.ledger.paging import Page, Window
from sipmark.ledger.tokens import Caller
from sipmark.records import Status
from sipmark.storage import places
from sipmark_scheduler.operations.delivery import issued_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.sources import spelled_as_stored


@dataclass(frozen=True)
class CopyHistory:
    """What has become of a copy: its latest audit, and its latest leaks, links and downloads."""

    owner: int | None
    kept: bool
    check: audits.LatestCheck | None
    leaks: list[cases.LeakReport]
    links: list[StoredLink]
    downloads: list[DownloadRecord]
    names: dict[int, str]  # of tokens


def find_copies(ledger: Ledger, source: str | None, **conditions: Any) -> Iterator[CopyRecord]:
    with ledger.read() as db:
        of_source = {} if source is None else source_condition(db, source)
    return copies.every(ledger, copies.matching(**conditions, **of_source))


@dataclass(frozen=True)
class FoundCopies:
    page: Page[CopyRecord]
    widened: bool = False  # no name is exactly the text, so these contain it
    is_mixed: bool = False  # the text is both in people's names and in titles


def search_widening(ledger: Ledger, wanted: CopySearch, window: Window) -> FoundCopies:
    """If no name is exactly the text, those that contain it. People come before titles."""
    with ledger.read() as db:
        if window.cursor or not wanted.text:
            return FoundCopies(wanted.run(db, window))
        searches = dict.fromkeys((wanted, replace(wanted, partial=True)))
        for search in searches:
            if people := replace(search, only_people=True).run(db, window).items:
                page = search.run(db, window)
                others = [copy for copy in page.items if copy not in people]
                return FoundCopies(Page(people + others, page.next), search != wanted, bool(others))
        if (page := wanted.run(db, window)).items or wanted.partial:
            return FoundCopies(page)
        return FoundCopies(replace(wanted, partial=True).run(db, window), widened=True)


def copy_history(system: System, number: int, most: int) -> CopyHistory:
    with system.ledger.read() as db:
        return CopyHistory(
            owner=copies.owner(db, number),
            kept=copies.is_kept(db, number),
            check=audits.latest_checks(db, [number]).get(number),
            leaks=cases.leaks_of_copy(db, system.keyring, number, most),
            links=links.of_copy(db, number)[:most],
            downloads=links.downloads_of(db, number, most),
            names=tokens.names(db),
        )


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


def retire_copy(ledger: Ledger, copy: CopyRecord, *, retired: bool) -> None:
    if copy.status != Status.MARKED:
        raise RefusedError("The copy has not been made", "Retire it once it is delivered.")
    retire(ledger, number=copy.number, retired=retired)


def retire(
    ledger: Ledger,
    *,
    retired: bool,
    batch: int | None = None,
    source: str | None = None,
    **conditions: Any,
) -> int:
    """Those that meet every condition, as `copies.matching` has them. Says how many changed."""
    if all(given is None for given in (batch, source, *conditions.values())):
        raise UsageError(
            "No copy is named", "Give a number, batch, recipient, source or identifier."
        )
    with ledger.read() as db:
        of_source = {} if source is None else source_condition(db, source)
    chosen = copies.matching(**conditions, **of_source)
    chosen = chosen if batch is None else copies.of_batch(chosen, batch)
    with ledger.write() as db:
        if not copies.exist(db, chosen):
            raise RefusedError("No copy matches", "`sipmark lookup` shows them all.")
        return copies.retire(db, chosen, retired=retired)


def make_link(service: Service, caller: Caller, copy: CopyRecord, terms: Terms) -> StoredLink:
    number = issued_file(copy).number
    with service.writing() as db:
        return links.add(db, [number], caller.id, terms)[0]


def revoke_link(service: Service, link: StoredLink) -> None:
    with service.writing() as db:
        links.revoke(db, link.id)


def link_of_order(service: Service, caller: Caller, number: int) -> StoredLink:
    """One for each order, so that asking again neither lifts its cap nor undoes its revocation."""
    with service.system.ledger.read() as db:
        link = links.of_order(db, number, caller.id)
    if link is None or link.status == "expired":
        with service.writing(alone="links") as db:
            if link := links.of_order(db, number, caller.id):
                return links.renew(db, link) if link.status == "expired" else link
            [link] = links.add(db, [number], caller.id, Terms(), of_order=True)
    return link
