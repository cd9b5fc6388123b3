"""Naming copies by a template, such as `{recipient}/{isbn}.pdf`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from sipmark.errors import UsageError
from sipmark.ledger import masters
from sipmark.ledger.database import Ledger
from sipmark.ledger.masters import Standing
from sipmark.ledger.orders import Order, filled_in
from sipmark.records import MOST_TEXT_BYTES
from sipmark.stamping import wording
from sipmark.storage import places
from sipmark.storage.safe_names import collision_key, safe_part
from sipmark_scheduler.operations.orders import check_text
from sipmark_scheduler.operations.plan import chunks, own_names

_SLASH = re.compile(r"[/\\](?![^{}]*\})")  # but not one in a placeholder: a heading may have any
_NO_ISOLATES = str.maketrans("", "", wording.ISOLATE + wording.ISOLATE_END)
_WHAT = "--name template"
_APART = "Add what tells them apart to --name, such as {recipient}, {isbn} or {email}."


def check_template(template: str) -> None:
    check_text(name=template)
    if {"", ".", ".."} & {part.strip() for part in _SLASH.split(template)}:
        cause = f"--name {template} is not the path of a file below --out"
        raise UsageError(cause, "Write it like {isbn}.pdf or {recipient}/{title}.pdf.")
    wording.placeholders_in(template, _WHAT)


def named(ledger: Ledger, wanted: Iterable[Order], template: str, out: str) -> list[Order]:
    """Each order at the path that the template gives it. Raises `UsageError` if two get one."""
    parts, orders = _SLASH.split(template), []
    holders: dict[str, Order] = {}
    for order, of_title in _with_titles(ledger, wanted):
        if order.master:  # else it is refused, and needs no name
            order = _at(order, places.join(out, *(_part(p, order, of_title) for p in parts)))
            first = holders.setdefault(collision_key(order.output), order)
            if first is not order and _copy_of(first) != _copy_of(order):
                both = f"{_described(first)} and {_described(order)}"
                raise UsageError(f"{both} would both be {order.output}", _APART)
        orders.append(order)
    return orders


def _with_titles(
    ledger: Ledger, wanted: Iterable[Order]
) -> Iterator[tuple[Order, Mapping[str, str]]]:
    for chunk in chunks(wanted):
        stored = {order.master for order in chunk if order.master}
        with ledger.read() as db:
            known = masters.standings(db, [master.sha256 for master in stored])
            # New content at a known path is about to become an edition of that title.
            at_path = masters.last_at(db, [m.source for m in stored if m.sha256 not in known])
        for order in chunk:
            title = known.get(order.master.sha256) if order.master else None
            yield order, _placeholders(order, title or at_path.get(order.source))


def _placeholders(order: Order, title: Standing | None) -> Mapping[str, str]:
    values = title.placeholders if title else {"isbn": ""}
    if title and (order.by_title or title.renamed):
        return values
    # The PDF's own title is not known before its first copy, and a second run must name it alike.
    return values | {"title": masters.stem_of(order.source)}


def _part(template: str, order: Order, of_title: Mapping[str, str]) -> str:
    """A value stays within its part of the path, whatever slashes or dots it has."""
    if listing := order.wanted.listing:
        template = wording.renamed(template, own_names(listing.placeholders))
    try:
        return safe_part(filled_in(template, order.wanted, of_title, _WHAT).translate(_NO_ISOLATES))
    except UsageError as error:
        raise UsageError(f"{order.source}: {error.cause}", error.remedy) from None


def _at(order: Order, output: str) -> Order:
    if len(output.encode()) > MOST_TEXT_BYTES:
        cause = f"The path of {_described(order)} has more than {MOST_TEXT_BYTES} bytes"
        raise UsageError(cause, "Give a shorter --name.")
    return replace(
        order,
        output=output,
        earlier_outputs=(),
        by_title=True,
        is_named=True,
        output_apart=None,
        earlier_apart=None,
    )


def _copy_of(order: Order) -> object:
    return order.master and order.master.sha256, order.wanted, order.output


def _described(order: Order) -> str:
    recipient = order.wanted.recipient
    return f"{order.source} for {recipient!r}" if recipient else order.source
