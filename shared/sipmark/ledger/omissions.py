"""Sealing and reading what each copy was made without."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, select, update

from sipmark.formats import FORMATS
from sipmark.formats.omissions import LAST_PAGE, Omissions, OmissionsSeal
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.provenance import Copy, Master
from sipmark.storage.keyring import Keyring

_LAST_UNSEALED_FORMAT = 2
_PAGE = 2000  # copies in one transaction, as for seals
# Release 0.2.0 said only in a copy's remarks which images it had left. Its tint is no bound mark.
_PLAIN_IMAGES = re.compile(r"the images of pages? (\d+(?:(?:-|, )\d+)*)( and \d+ more)?")
_COPIES = (
    select(Copy.id, Copy.number, Copy.key_id, Copy.format_version, Master.sha256, Copy.omissions)
    .add_columns(Copy.methods, Copy.asked_methods, Copy.keep_images, Copy.left_out)
    .join_from(Copy, Master)
    .where(Copy.number.is_not(None))
    .order_by(Copy.id)
)
_BY_NUMBER = _COPIES.where(Copy.number == bindparam("wanted"))


def of_copy(db: Connection, keyring: Keyring, number: int) -> Omissions:
    row = db.execute(_BY_NUMBER, {"wanted": number}).one()
    return _seal(row, keyring).read(row.omissions) if row.omissions else Omissions()


def seal_orders(db: Connection, keyring: Keyring, copies: Collection[int]) -> None:
    """For copies whose orders were written in this very transaction."""
    if copies:
        _write(db, keyring, db.execute(_COPIES.where(Copy.id.in_(copies))).all(), _as_ordered)


def seal_released(ledger: Ledger, keyring: Keyring) -> None:
    """Take the ledger's word for the copies of earlier releases: at an upgrade, or on request."""
    held, after = Copy.key_id.in_([key.id for key in keyring.readable()]), 0
    old = _COPIES.where(held, Copy.format_version <= _LAST_UNSEALED_FORMAT).limit(_PAGE)
    while True:
        with ledger.write(alone="orders") as db:
            page = db.execute(old.where(Copy.omissions.is_(None), Copy.id > after)).all()
            _write(db, keyring, page, _as_released)
        if len(page) < _PAGE:
            return
        after = page[-1].id


def _write(
    db: Connection, keyring: Keyring, rows: Sequence[Any], read: Callable[[Any], Omissions]
) -> None:
    sealed = ((row, _seal(row, keyring).write(read(row))) for row in rows)
    if new := [{"copy": row.id, "omissions": own} for row, own in sealed if own != row.omissions]:
        db.execute(update(Copy).where(Copy.id == bindparam("copy")), new)


def _seal(row: Any, keyring: Keyring) -> OmissionsSeal:
    return OmissionsSeal(keyring.get(row.key_id), row.number, row.sha256, row.format_version)


def _as_ordered(row: Any) -> Omissions:
    return Omissions.of_order(FORMATS[row.format_version], row.asked_methods, row.keep_images)


def _as_released(row: Any) -> Omissions:
    images = []
    for listed, more in _PLAIN_IMAGES.findall(row.left_out or ""):
        ends = [[int(end) - 1 for end in each.split("-")] for each in listed.split(", ")]
        images += [(each[0], each[-1]) for each in ends]
        if more:
            images.append((ends[-1][-1], LAST_PAGE))
    written = Omissions.of_order(FORMATS[row.format_version], row.methods, keep_images=False)
    return _as_ordered(row) | written | Omissions(images=tuple(images))
