"""What each copy was made without. Its worker seals that, but releases before 0.3.0 did not."""

import re
from typing import Any

from sqlalchemy import Connection, bindparam, select, update

from sipmark.codec.key import Key
from sipmark.formats import FORMATS
from sipmark.formats.omissions import Omissions, Stretches
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import Copy
from sipmark.storage.keyring import Keyring

_LAST_UNSEALED_FORMAT = 2
_PAGE = 2000  # copies in one transaction, as for seals
_LAST_PAGE = 2**31
# Release 0.2.0 said only in a copy's remarks which images it had left. Its tint is no bound mark.
_PLAIN_IMAGES = re.compile(r"the images of pages? (\d+(?:(?:-|, )\d+)*)( and \d+ more)?")


def of_copy(db: Connection, key: Key, number: int) -> Omissions:
    stored = db.scalar(select(Copy.omissions).where(Copy.number == number))
    return Omissions.from_sealed(stored, key, number)


def seal_released(ledger: Ledger, keyring: Keyring) -> None:
    """Take the ledger's word for the copies of earlier releases. Only for an upgrade, or on request."""
    keys, after = {key.id: key for key in keyring.readable()}, 0
    said = Copy.methods, Copy.asked_methods, Copy.keep_images, Copy.left_out
    query = select(Copy.id, Copy.number, Copy.key_id, Copy.format_version, *said)
    query = query.where(Copy.format_version <= _LAST_UNSEALED_FORMAT, Copy.omissions.is_(None))
    query = query.where(Copy.number.is_not(None), Copy.key_id.in_(keys)).order_by(Copy.id)
    while True:
        with ledger.write(alone="orders") as db:
            page = db.execute(query.where(Copy.id > after).limit(_PAGE)).all()
            rows = [
                {"copy": row.id, "omissions": sealed}
                for row in page
                if (sealed := _as_released(row).sealed(keys[row.key_id], row.number))
            ]
            if rows:
                db.execute(update(Copy).where(Copy.id == bindparam("copy")), rows)
        if len(page) < _PAGE:
            return
        after = page[-1].id


def _as_released(row: Any) -> Omissions:
    names = FORMATS[row.format_version].method_names
    had = row.methods or row.asked_methods or names
    images = ((0, _LAST_PAGE),) if row.keep_images else _plain_images(row.left_out or "")
    return Omissions(tuple(name for name in names if name not in had), images)


def _plain_images(remarks: str) -> Stretches:
    found = []
    for listed, more in _PLAIN_IMAGES.findall(remarks):
        ends = [[int(end) - 1 for end in each.split("-")] for each in listed.split(", ")]
        found += [(each[0], each[-1]) for each in ends]
        if more:
            found.append((ends[-1][-1], _LAST_PAGE))
    return tuple(found)
