"""From a source file and those who are to get it, to a stored master and its orders."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.contracts import MOST_TEXT_BYTES
from sipmark.ledger.provenance.masters import StoredMaster
from sipmark.ledger.provenance.orders import Order
from sipmark.pdf.limits import MOST_FILE_BYTES, in_megabytes
from sipmark.storage import places
from sipmark.storage.safe_names import recipient_folder, safe_part
from sipmark.storage.store import Store
from sipmark_scheduler.operations.mark.order_validation import check_text
from sipmark_scheduler.operations.mark.sources import Source, identity


@dataclass(frozen=True)
class CopyRequest:
    """What is asked for one copy of a source."""

    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None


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
        folder = [recipient_folder(copy_request.recipient)] if copy_request.recipient else []
        output = places.join(out, *folder, *parts)
        yield Order(
            source.place,
            master,
            output,
            **vars(copy_request),
            break_signatures=break_signatures,
            refusal=refusal,
        )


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
