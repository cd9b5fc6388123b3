"""Titles: uploads, finding and naming them, correcting their editions, and withdrawing them."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger import masters, purging, titles
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.masters import Standing, StoredMaster
from sipmark.ledger.paging import Window
from sipmark.ledger.queue import batches
from sipmark.ledger.titles import Naming, Title
from sipmark.ledger.tokens import OPERATOR, Caller, Scope
from sipmark.ledger.values import storable
from sipmark.records import Json, Status
from sipmark.storage import places
from sipmark_scheduler.operations.jobs import NamedFiles, Service
from sipmark_scheduler.operations.orders import check_text
from sipmark_scheduler.operations.views import title_name

MOST_LETTERS = 500  # of a name or an identifier
_HEADER_WITHIN = 4096  # bytes; readers allow a little junk before "%PDF-"


class NotYoursError(RefusedError):
    """The title is another token's."""

    def __init__(self) -> None:
        super().__init__("Another token added this title", "Changing it needs the scope manage.")


class _NoPdfError(RefusedError):
    """The upload is refused before it is stored."""


def add_master(
    service: Service,
    content: BinaryIO,
    name: str,
    caller: Caller = OPERATOR,
    details: Naming | None = None,
    edition_of: str | None = None,
    priority: Priority = Priority.PREPARATION,
) -> tuple[str, int | None]:
    """Keep a master. Gives its SHA-256, and the job that prepares it unless it is ready.

    With the identifier of a known title, or with `edition_of`, the master becomes that title's
    newest edition.
    """
    system, details = service.system, checked_naming(details or {})
    _check_header(content)
    sha256, size = system.store.add_master(content)
    try:
        with system.ledger.write(alone="orders") as db:
            ids = masters.record(db, [StoredMaster(sha256, size, storable(name)[:MOST_LETTERS])])
            if (own := masters.standings(db, [sha256])[sha256]).purged:
                own.check_orderable()
            job = masters.record_upload(db, ids[sha256], caller.id, priority)
            _place_in_title(db, caller, sha256, details, edition_of)
    except RefusedError:
        with system.ledger.write(alone="orders") as db:
            known = masters.standings(db, [sha256]).get(sha256)
            if known is None or known.purged:
                places.remove(system.store.master(sha256))
        raise
    service.announce()
    return sha256, job


def add_masters(
    service: Service, files: NamedFiles, caller: Caller, edition_of: str | None = None
) -> list[tuple[str, str]]:
    """One refused file does not keep the others out.

    One that is no PDF is listed as any refused upload is. Gives the name and reason of the others.
    """
    # Buyers must not wait while a whole catalogue is prepared.
    priority, refused = Priority.CATALOGUE if files[1:] else Priority.PREPARATION, []
    for name, content in files:
        try:
            add_master(service, content, name, caller, edition_of=edition_of, priority=priority)
        except _NoPdfError as error:
            _record_refusal(service.system.ledger, caller, name, error, edition_of)
        except NotYoursError:
            raise
        except RefusedError as error:
            refused.append((name, str(error)))
    return refused


def of_another_title(ledger: Ledger, content: BinaryIO, master: str) -> str | None:
    """The id of these bytes, if they are an edition of another title than the master's."""
    sha256 = hashlib.file_digest(content, "sha256").hexdigest()  # type: ignore[call-overload]
    content.seek(0)
    with ledger.read() as db:
        own = titles.title_of(db, OPERATOR, sha256)
        if own is None or own.first_edition == titles.first_edition(db, master):
            return None
    return None if own.status in (Status.REFUSED, "unprepared") else sha256


def _record_refusal(
    ledger: Ledger, caller: Caller, name: str, error: RefusedError, edition_of: str | None
) -> None:
    # Nothing is stored, and all empty files are alike, so its id is made of what is shown.
    name = storable(name)[:MOST_LETTERS]
    key = hashlib.sha256(repr((caller.id, name, edition_of)).encode()).hexdigest()
    with ledger.write(alone="orders") as db:
        master = masters.record(db, [StoredMaster(key, 0, name)], by_path=False)[key]
        masters.record_upload(db, master, caller.id, Priority.PREPARATION)
        _place_in_title(db, caller, key, {}, edition_of)
        masters.refuse(db, master, error)


def change(ledger: Ledger, caller: Caller, sha256: str, details: Naming) -> None:
    """Set the `title` or `identifier` of a master and its other editions."""
    with ledger.write(alone="orders") as db:
        _change(db, caller, sha256, checked_naming(details))


def every_title(ledger: Ledger, text: str | None) -> Iterator[Title]:
    """Newest first."""
    window: Window | None = Window(None, 200)
    while window:
        with ledger.read() as db:
            page = titles.find_titles(db, window, OPERATOR, text)
        yield from page.items
        window = Window(page.next, window.limit) if page.next else None


def one_title(ledger: Ledger, text: str) -> Title:
    """The only title that has this id, identifier or name, or this in its name or path."""
    check_text(title=text)
    with ledger.read() as db:
        if sha256 := titles.to_order(db, OPERATOR, text):
            text = sha256
        elif len(exactly := titles.named(db, text)) == 1:
            [text] = exactly
        found = titles.find_titles(db, Window(None, 2), OPERATOR, text).items
    if len(found) != 1:
        cause = f"{'Several titles match' if found else 'No title matches'} {text}"
        raise UsageError(cause, "Give its id, as `sipmark titles --json` shows it.")
    return found[0]


def current_edition(ledger: Ledger, text: str) -> Standing:
    """Of `one_title`, for ordering copies."""
    title = one_title(ledger, text)
    with ledger.read() as db:
        if refused := masters.refusal(db, title.id):
            raise RefusedError(f"{title_name(title)} was refused: {refused.reason}")
        return masters.standings(db, [title.id])[title.id]


def one_edition(ledger: Ledger, text: str) -> str:
    """The id of the only edition that has this file's bytes, or such an id or path."""
    check_text(edition=text)
    with suppress(OSError, UsageError):
        text = places.sha256(places.locate(text))
    with ledger.read() as db:
        found = titles.editions_called(db, text)
    if len(found) != 1:
        cause = f"{'Several editions match' if found else 'No edition matches'} {text}"
        raise UsageError(cause, "Give its id, as `sipmark titles editions` shows it.")
    return found[0]


def make_current(ledger: Ledger, caller: Caller, edition: str) -> None:
    """Orders by title get this edition, until another is added."""
    move(ledger, caller, edition, edition)


def detach(ledger: Ledger, caller: Caller, edition: str) -> None:
    """Make an edition, with its copies, a title by itself that has no identifier."""
    with ledger.write(alone="orders") as db:
        own = _to_correct(db, caller, edition)
        if titles.editions_of(db, edition)[1:]:
            titles.move(db, own, None)


def move(ledger: Ledger, caller: Caller, edition: str, title: str) -> None:
    """Make an edition, with its copies, the current one of the title with the master `title`."""
    with ledger.write(alone="orders") as db:
        own, other = _to_correct(db, caller, edition), _to_correct(db, caller, title)
        if not own.prepared:
            raise RefusedError("This edition is not ready", "Add its file again, or wait for it.")
        titles.move(db, own, other.first_edition)


def withdraw(ledger: Ledger, caller: Caller, master: str, *, undo: bool = False) -> None:
    """Stop orders of a master's title, or take them again. Its copies trace and download."""
    with ledger.write(alone="orders") as db:
        _set_withdrawn(db, _own(db, caller, master), withdrawn=not undo)


@dataclass(frozen=True)
class Losses:
    """What a purge of a title would take away."""

    title: str
    editions: int
    copies: int  # that would no longer trace
    recipients: int
    stored_copies: int  # that could no longer be downloaded
    stored_bytes: int

    def as_json(self) -> Json:
        return dict(vars(self))


def losses(ledger: Ledger, caller: Caller, master: str) -> Losses:
    with ledger.read() as db:
        issued = purging.issued(db, _to_purge(db, caller, master).first_edition)
        title = titles.title_of(db, OPERATOR, master)
    assert title is not None
    editions = sum(not edition.purged for edition in title.editions)
    counts = issued.copies, issued.recipients, issued.stored, title.stored_bytes or 0
    return Losses(title_name(title), editions, *counts)


def purge(service: Service, caller: Caller, master: str, *, hold: float = 0) -> int:
    """Withdraw a title, and give the batch whose job frees its files. Show its `losses` first."""
    with service.system.ledger.write(alone="orders") as db:
        own = _to_purge(db, caller, master)
        _set_withdrawn(db, own, withdrawn=True)
        batch = batches.start(db, "purge", f"Purge {own.name}", hold=hold, token_id=caller.id)
        purging.order(db, own.first_edition, batch)
    service.announce()
    return batch


def _set_withdrawn(db: Connection, master: Standing, *, withdrawn: bool) -> None:
    (purging.call_off_orders if withdrawn else purging.call_off)(db, master.first_edition)
    titles.set_withdrawn(db, master.first_edition, withdrawn=withdrawn)


def _own(db: Connection, caller: Caller, master: str) -> Standing:
    if (found := masters.standings(db, [master]).get(master)) is None:
        raise RefusedError("There is no such master", "Check its id.")
    if not titles.may_change(db, caller, master):
        raise NotYoursError
    return found


def _to_correct(db: Connection, caller: Caller, master: str) -> Standing:
    """Moving an edition must neither get round a withdrawal nor slip into a purge."""
    if (own := _own(db, caller, master)).withdrawn:
        own.check_orderable()
    return own


def _to_purge(db: Connection, caller: Caller, master: str) -> Standing:
    """Other tokens' copies would be lost too, so it is not enough to have added the title."""
    if not caller.may(Scope.MANAGE):
        raise NotYoursError
    return _own(db, caller, master)


def _check_header(content: BinaryIO) -> None:
    """A server does not parse strangers' PDFs: a deeper fault is for a confined worker to find."""
    if not (head := content.read(_HEADER_WITHIN)):
        raise _NoPdfError("The file is empty", "Export or download it again.")
    if b"%PDF-" not in head:
        raise _NoPdfError("The file is not a PDF", "Export it as one.")
    content.seek(0)


def checked_naming(given: Naming) -> Naming:
    check_text(**given)
    details = given.copy()
    if title := given.get("title"):
        details["title"] = _trimmed(title, "title")
    if identifier := given.get("identifier"):
        details["identifier"] = _trimmed(identifier, "identifier")
    if re.fullmatch("[0-9a-f]{64}", details.get("identifier") or ""):
        raise UsageError("The identifier looks like a master's id", "Give an ISBN, or the like.")
    return details


def _trimmed(text: str, name: str) -> str:
    if len(text := text.strip()) > MOST_LETTERS:
        raise UsageError(f"The {name} has over {MOST_LETTERS} characters", "Shorten it.")
    return text


def _place_in_title(
    db: Connection, caller: Caller, sha256: str, details: Naming, edition_of: str | None
) -> None:
    if identifier := details.get("identifier"):
        known = titles.with_identifier(db, identifier)
        edition_of = edition_of or (known.master.sha256 if known else None)
    if edition_of:
        if not titles.may_change(db, caller, edition_of):
            raise NotYoursError
        titles.join(db, sha256, edition_of)
    if details:
        _change(db, caller, sha256, details)


def _change(db: Connection, caller: Caller, sha256: str, details: Naming) -> None:
    if not titles.may_change(db, caller, sha256):
        raise NotYoursError
    titles.change(db, sha256, details)
