"""From a source file and those who are to get it, to a stored master and its orders."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from sipmark.errors import RefusedError, UsageError
from sipmark.formats import METHODS, check_method
from sipmark.jobs.kinds import MOST_TEXT_BYTES, NUMBERS
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.orders import Order, addresses_in
from sipmark.ledger.values import spellings
from sipmark.pdf.open.refusals import MOST_FILE_BYTES, in_megabytes
from sipmark.storage import places
from sipmark.storage.safe_names import namesake_folder, recipient_folder, safe_part
from sipmark.storage.store import Store
from sipmark_scheduler.operations.sources import Source, identity


# MERGED What an order may say. It is checked before any work starts.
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


@dataclass(frozen=True)
class CopyRequest:
    """What is asked for one copy of a source."""

    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # the rest of its list's row
    keep_images: bool = False
    stamp: str | None = None  # with its placeholders; `stamps.checked` comes before ordering
    stamp_pages: str | None = None
    listed: bool = False  # in a list, where rows of one name may be different people or orders
    has_namesake: bool = False  # in that list
    has_close_namesake: bool = False  # one with the same identifier and addresses too
    needs_own_folder: bool = False  # the name's is that of a namesake, who may get other titles

    def later_options(self) -> list[object]:
        """For the digest of a keyed request, which must stay as it was for those without them."""
        options = [self.columns, self.keep_images, self.stamp, self.stamp_pages]
        return options if any(options) else []


def output_folder(given: str) -> str:
    """With its links resolved, so that one folder is one place by whatever path it is reached."""
    folder = identity(places.locate(given))
    check_text(**{"output folder": folder})
    if not places.is_remote(folder) and places.exists(folder) and not places.is_folder(folder):
        raise UsageError(f"{folder} is not a folder", "Name a folder for the copies.")
    return folder


def orders_for(
    store: Store,
    source: Source,
    copy_requests: Iterable[CopyRequest],
    out: str,
    break_signatures: bool,
) -> Iterator[Order]:
    master = refusal = None
    try:
        master = _store_master(store, source)
    except RefusedError as error:
        refusal = str(error)
    parts = [safe_part(part) for part in source.parts]
    for copy_request in copy_requests:
        name = copy_request.recipient or ""
        forms = [name, *sorted(spellings(name) - {name})]
        folders = [places.join(out, recipient_folder(form)) if form else out for form in forms]
        outputs = [places.join(folder, *parts) for folder in folders]
        apart = places.join(out, _folder_apart(copy_request), *parts)
        output, *others = [apart, *outputs] if copy_request.needs_own_folder else outputs
        order = order_of(copy_request, source.place, master, output)
        yield replace(
            order,
            break_signatures=break_signatures,
            refusal=refusal,
            output_apart=apart if copy_request.listed else None,
            earlier_outputs=tuple(others),
        )


def order_of(request: CopyRequest, source: str, master: StoredMaster | None, output: str) -> Order:
    asked = {name: value for name, value in vars(request).items() if name in Order.__annotations__}
    return Order(source, master, output, **asked)


def _folder_apart(request: CopyRequest) -> str:
    """Namesakes do not share a folder, as a folder is what gets sent to a person."""
    # An address outlasts the other columns, so those count only where nothing else differs.
    every_column = map("=".join, request.columns.items())
    telling = sorted(every_column if request.has_close_namesake else addresses_in(request.columns))
    return namesake_folder(request.recipient or "", json.dumps([request.identifier, telling]))


def _store_master(store: Store, source: Source) -> StoredMaster:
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
