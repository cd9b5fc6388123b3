"""Taking back the masters that a store has kept, and that a restored ledger has lost.

One of them may hold a page of an earlier copy. A picture of that page has no tag that tells of the
loss, so it would name that copy's reader unless the ledger knows the master again.
"""

from collections import defaultdict
from contextlib import suppress

from sipmark.errors import SipmarkError
from sipmark.formats import FORMATS, Format
from sipmark.ledger import masters, transfer
from sipmark.ledger.database import Ledger
from sipmark.pdf.open.opening import open_pdf, title_of
from sipmark.storage import places
from sipmark.storage.store import Store
from sipmark.survey.stored import sound_layout


def recover_masters(ledger: Ledger, store: Store) -> dict[str, bool]:
    """By its place, each master that the ledger lacked, and whether it could be taken in."""
    with ledger.read() as db:
        known = transfer.prepared_masters(db)
    recovered = {}
    for sha256 in sorted(_stored_masters(store) - known.keys()):
        # Without a layout it was never prepared, and so has no copies.
        if formats := [f for f in FORMATS.values() if places.exists(store.layout(sha256, f))]:
            recovered[store.master(sha256)] = False
            with suppress(SipmarkError):  # it is locked or damaged
                _take_in(ledger, store, sha256, formats)
                recovered[store.master(sha256)] = True
    return recovered


def _stored_masters(store: Store) -> set[str]:
    names = []
    with suppress(FileNotFoundError):
        for folder, is_folder in places.children(store.place("masters")):
            names += places.children(store.place("masters", folder)) if is_folder else []
    return {name.removesuffix(".pdf") for name, _ in names}


def _take_in(ledger: Ledger, store: Store, sha256: str, formats: list[Format]) -> None:
    file = store.file(store.master(sha256))
    with open_pdf(file, ()) as (pdf, _):
        title = title_of(pdf)
    stored = masters.StoredMaster(sha256, file.stat().st_size, f"{sha256}.pdf")
    for format in formats:
        layout = sound_layout(store.file(store.layout(sha256, format)).read_bytes(), None)
        if layout is None:
            raise SipmarkError("Its layout is damaged")
        prints, by_page = format.fingerprints.load()(layout, file, ""), defaultdict(list)
        for fingerprint, page in zip(*(each.tolist() for each in prints), strict=True):
            by_page[page].append(fingerprint)
        with ledger.write(alone="orders") as db:
            master = masters.record(db, [stored], by_path=False)[sha256]
            masters.index_pages(db, master, format, title, len(layout), by_page, layout.digest)
