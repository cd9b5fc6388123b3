"""What an order may say, checked before any work starts, and the orders for a source file."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.formats import METHODS, check_method
from sipmark.ledger import masters, people
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.orders import Order, choices, stamp_line
from sipmark.ledger.values import spellings
from sipmark.pdf.open.refusals import MOST_FILE_BYTES, in_megabytes
from sipmark.records import MOST_TEXT_BYTES, NUMBERS, CopyRequest, addresses_in
from sipmark.stamping import wording
from sipmark.storage import places
from sipmark.storage.safe_names import namesake_folder, recipient_folder, safe_part
from sipmark.storage.store import Store
from sipmark_scheduler.operations.sources import Source, identity


def checked(wanted: CopyRequest) -> CopyRequest:
    """The request in one spelling, so that equal ones compare as equal. Raises `UsageError`."""
    check_text(recipient=wanted.recipient, identifier=wanted.identifier)
    number, methods = checked_number(wanted.number), checked_methods(wanted.methods)
    return replace(_with_checked_stamp(wanted), number=number, methods=methods)


def _with_checked_stamp(wanted: CopyRequest) -> CopyRequest:
    style = wording.checked_style(wanted.stamp_style)
    if wanted.stamp is None:
        if wanted.stamp_pages is not None:
            raise UsageError("There are pages for a stamp, but no stamp", "Give its text too.")
        if style:
            raise UsageError("There is a style for a stamp, but no stamp", "Give its text too.")
        return replace(wanted, stamp_style=None)
    check_text(stamp=wanted.stamp)
    stamp_line(wanted)  # each of its placeholders must have a value
    pages = wording.ALL_PAGES if wanted.stamp_pages is None else wanted.stamp_pages
    return replace(wanted, stamp_pages=wording.checked_pages(pages), stamp_style=style)


def check_text(**texts: str | None) -> None:
    for what, text in texts.items():
        if text is None:
            continue
        if not text.strip():
            raise UsageError(f"The {what} is empty", "Give one, or leave it out.")
        if "\0" in text or text.encode(errors="replace").decode() != text:
            raise UsageError(f"The {what} {text!r} is not valid text", "Give it in UTF-8.")
        if len(text.encode()) > MOST_TEXT_BYTES:
            cause = f"The {what} {text[:30]!r}... has more than {MOST_TEXT_BYTES} bytes"
            raise UsageError(cause, "Give a shorter one.")


def checked_number(number: int | None) -> int | None:
    if number is not None and not NUMBERS.start <= number < NUMBERS.stop:
        raise UsageError(f"The number {number} is out of range", f"Choose from 1 to {NUMBERS[-1]}.")
    return number


def checked_methods(methods: Sequence[str] | None) -> tuple[str, ...] | None:
    """The methods in their usual order, so that equal choices compare as equal."""
    if methods is None:
        return None
    named = [name.strip().lower() for name in methods if name.strip()]
    for name in named or [""]:
        check_method(name)
    return tuple(method for method in METHODS if method in named)


def output_folder(given: str) -> str:
    """With its links resolved, so that one folder is one place by whatever path it is reached."""
    folder = identity(places.locate(given))
    check_text(**{"output folder": folder})
    if not places.is_remote(folder) and places.exists(folder) and not places.is_folder(folder):
        raise UsageError(f"{folder} is not a folder", "Name a folder for the copies.")
    return folder


def orders_for(
    system: System,
    source: Source,
    copy_requests: Iterable[CopyRequest],
    out: str,
) -> Iterator[Order]:
    """Store the source as a master, and give each checked request its place below `out`."""
    master = refusal = kind = None
    try:
        master = _master_of(system, source)
    except RefusedError as error:
        refusal, kind = str(error), error.kind
    for wanted in copy_requests:
        yield replace(
            _placed(source, wanted, out), master=master, refusal=refusal, refusal_kind=kind
        )


def _placed(source: Source, wanted: CopyRequest, out: str) -> Order:
    """With its places, and no master yet."""
    name, parts = wanted.recipient or "", [safe_part(part) for part in source.parts]
    forms = [name, *sorted(spellings(name) - {name})]
    folders = [places.join(out, recipient_folder(form)) if form else out for form in forms]
    outputs = [places.join(folder, *parts) for folder in folders]
    apart, once = (places.join(out, folder, *parts) for folder in _folders_apart(wanted))
    own_folder = wanted.listing and wanted.listing.needs_own_folder
    output, *others = [apart, *outputs] if own_folder else outputs
    return Order(
        source.place,
        None,
        output,
        wanted,
        output_apart=apart if wanted.listing else None,
        earlier_outputs=tuple(others),
        earlier_apart=once if wanted.listing and once != apart else None,
        by_title=source.edition is not None,
    )


def places_written(source: Source, wanted: CopyRequest, out: str) -> Iterator[str]:
    """Each folder and each name that a single file's copy may get."""
    order = _placed(source, wanted, out)
    origin = str(source.edition.first_edition) if source.edition else source.place
    for output in (order.output, order.output_apart, order.earlier_apart, *order.earlier_outputs):
        if output:
            yield from (output.rpartition("/")[0], *choices(output, origin).values())


def _folders_apart(request: CopyRequest) -> list[str]:
    """Namesakes do not share a folder, as a folder is what gets sent to a person.

    Gives this one's, and the one that release 0.2.0 chose for them.
    """
    if request.listing and request.listing.has_close_namesake:
        telling = once = sorted(map("=".join, request.columns.items()))
    else:
        telling, once = people.telling_values(request), sorted(addresses_in(request.columns))
    details = (json.dumps([request.identifier, values]) for values in (telling, once))
    return [namesake_folder(request.recipient or "", each) for each in details]


def _master_of(system: System, source: Source) -> StoredMaster:
    if source.edition:
        if source.edition.purged:
            source.edition.check_orderable()
        return source.edition.master
    master = store_master(system.store, source)
    with system.ledger.read() as db:
        known = masters.standings(db, [master.sha256]).get(master.sha256)
    if known and known.purged and known.withdrawn:  # its order is refused, and it stays purged
        places.remove(system.store.master(master.sha256))
        known.check_orderable()
    return master


def store_master(store: Store, source: Source) -> StoredMaster:
    if len(source.place.encode(errors="backslashreplace")) > MOST_TEXT_BYTES:
        raise RefusedError(f"Its path has more than {MOST_TEXT_BYTES} bytes", "Move it higher up.")
    try:
        if source.fault:
            raise source.fault
        with places.local_file(source.place) as file, file.open("rb") as content:
            # A worker would refuse it too, but only after the store had taken it in.
            if file.stat().st_size > MOST_FILE_BYTES:
                cause = f"The file is larger than the limit of {in_megabytes(MOST_FILE_BYTES)}"
                raise RefusedError(cause, "Split it into volumes.")
            return StoredMaster(*store.add_master(content), source.place)
    except OSError as error:
        remedy = "Check the path and its permissions."
        raise RefusedError(f"Cannot read it: {error.strerror or error}", remedy) from error
