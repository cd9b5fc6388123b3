"""Taking a person out of stamps, so that no copy is made again with their name."""

from contextlib import suppress
from typing import Any

from sqlalchemy import Connection, select, update

from sipmark.ledger.erasure.names import Name
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.provenance import retention
from sipmark.stamping.wording import placeholders_in
from sipmark.storage import places
from sipmark.storage.store import Store


def showing(db: Connection, name: Name) -> list[Any]:
    """The copies whose stamp shows the name, or any other detail of the person's own order."""
    stamped = (
        select(Copy.id, Copy.number, Copy.output, Copy.recipient, Copy.sha256)
        .add_columns(Copy.stamp, Copy.asked_stamp, Copy.identifier, Copy.list_columns)
        .where(Copy.stamp.is_not(None))
    )
    return [copy for copy in db.execute(stamped.order_by(Copy.id)) if _shows(copy, name)]


def _shows(copy: Any, name: Name) -> bool:
    if copy.recipient not in name.forms:
        # There, the digits of a customer number are a date or the number of another order.
        return name.is_in(copy.stamp) and not any(map(str.isdecimal, name.forms))
    if name.is_in(copy.stamp) or placeholders_in(copy.asked_stamp) - {"date"}:
        return True
    # A shop may have filled in the line itself.
    details = filter(None, (copy.identifier, *(copy.list_columns or {}).values()))
    return any(Name(text.strip()).is_in(copy.stamp) for text in details if text.strip())


def erase(db: Connection, copies: list[Any], name: Name, store: Store) -> None:
    """The person's own copies lose their stamp. Other people's lose only the name."""
    for copy in copies:
        left: dict[str, Any] = dict.fromkeys(("stamp", "asked_stamp", "stamp_pages"))
        if copy.recipient not in name.forms:
            left = {
                "stamp": name.without(copy.stamp),
                "asked_stamp": name.without(copy.asked_stamp),
            }
        # The row comes first: a worker that adds the file after its removal waits for this change.
        db.execute(update(Copy).where(Copy.id == copy.id).values(left))
        # The store would go on handing out the name, and can make the copy again without it.
        if copy.output and store.is_copy_place(copy.output):
            with suppress(FileNotFoundError):
                places.remove(copy.output)
            if copy.sha256 and retention.is_kept(db, copy.number):
                retention.order_remake(db, copy.number)
