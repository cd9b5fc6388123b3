"""Adding masters, naming their titles, and listing them."""

import re
from collections.abc import Iterator
from typing import BinaryIO

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger import masters, titles
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.paging import Window
from sipmark.ledger.titles import Naming, Title
from sipmark.ledger.tokens import OPERATOR, Caller
from sipmark.ledger.values import storable
from sipmark.storage import places
from sipmark_scheduler.operations.jobs import NamedFiles, Service
from sipmark_scheduler.operations.orders import check_text

MOST_LETTERS = 500  # of a name or an identifier
_HEADER_WITHIN = 4096  # bytes; readers allow a little junk before "%PDF-"


class NotYoursError(RefusedError):
    """The title is another token's."""

    def __init__(self) -> None:
        super().__init__("Another token added this title", "Changing it needs the scope manage.")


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
    system, details = service.system, _checked(details or {})
    _check_header(content)
    sha256, size = system.store.add_master(content)
    try:
        with system.ledger.write(alone="orders") as db:
            ids = masters.record(db, [StoredMaster(sha256, size, storable(name)[:MOST_LETTERS])])
            job = masters.record_upload(db, ids[sha256], caller.id, priority)
            _place_in_title(db, caller, sha256, details, edition_of)
    except RefusedError:
        with system.ledger.write(alone="orders") as db:
            if masters.find(db, sha256) is None:
                places.remove(system.store.master(sha256))
        raise
    service.announce()
    return sha256, job


def add_masters(service: Service, files: NamedFiles, caller: Caller) -> list[tuple[str, str]]:
    """One file that is no PDF does not keep the others out. Gives the name and reason of each."""
    # Buyers must not wait while a whole catalogue is prepared.
    priority, refused = Priority.CATALOGUE if files[1:] else Priority.PREPARATION, []
    for name, content in files:
        try:
            add_master(service, content, name, caller, priority=priority)
        except RefusedError as error:
            refused.append((name, str(error)))
    return refused


def change(ledger: Ledger, caller: Caller, sha256: str, details: Naming) -> None:
    """Set the `title` or `identifier` of a master and its other editions."""
    with ledger.write(alone="orders") as db:
        _change(db, caller, sha256, _checked(details))


def every_title(ledger: Ledger, text: str | None) -> Iterator[Title]:
    """Newest first."""
    window: Window | None = Window(None, 200)
    while window:
        with ledger.read() as db:
            page = titles.find_titles(db, window, OPERATOR, text)
        yield from page.items
        window = Window(page.next, window.limit) if page.next else None


def one_title(ledger: Ledger, text: str) -> Title:
    """The only title that has this id or identifier, or this in its name or path."""
    with ledger.read() as db:
        if sha256 := titles.to_order(db, OPERATOR, text):
            text = sha256
        found = titles.find_titles(db, Window(None, 2), OPERATOR, text).items
    if len(found) != 1:
        cause = f"{'Several titles match' if found else 'No title matches'} {text}"
        raise UsageError(cause, "Give its id, as `sipmark titles --json` shows it.")
    return found[0]


def _check_header(content: BinaryIO) -> None:
    """A server does not parse strangers' PDFs: a deeper fault is for a confined worker to find."""
    if not (head := content.read(_HEADER_WITHIN)):
        raise RefusedError("The file is empty", "Export or download it again.")
    if b"%PDF-" not in head:
        raise RefusedError("The file is not a PDF", "Export it as one.")
    content.seek(0)


def _checked(given: Naming) -> Naming:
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
