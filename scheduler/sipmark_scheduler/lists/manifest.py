"""A manifest: one row for each copy, with its source and its recipient."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from sipmark.errors import UsageError
from sipmark.jobs.contracts import NUMBERS
from sipmark.methods.formats import METHODS
from sipmark_scheduler.lists.cells import Row, RowError, errors_located_in, quoted
from sipmark_scheduler.lists.recipients import recipient_in
from sipmark_scheduler.lists.tables import Table, read_table

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.I)
# A lone 1,234 or 1.234 is a fraction in half the world, so those two need a second group.
_WHOLE_NUMBER = re.compile(
    r"\+?(?P<digits>\d+|\d{1,3}(?:[\s'’_]\d{3})+|\d{1,3}(?:(?:,\d{3}){2,}|(?:\.\d{3}){2,}))"
    r"(?:[.,]00?)?"
)


@dataclass(frozen=True)
class ManifestRow:
    row: int
    source: str  # an absolute path or a URL
    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None  # the publisher's own: an ISBN, a DOI, an order


@dataclass(frozen=True)
class _Columns:
    source: int | None
    recipient: int | None
    number: int | None
    methods: int | None
    identifier: int | None


def read_manifest(path: Path | str) -> list[ManifestRow]:
    """The copies that a manifest orders. Raises `UsageError` with the row and the cause."""
    with errors_located_in(path := Path(path)):
        table = read_table(path, "source")
        columns = _columns(table)
        if not table.rows:
            raise UsageError(
                "the manifest has no rows below its headings", "Add one for each copy."
            )
        folder = path.absolute().parent
        return _each_once([_order(row, columns, folder) for row in table.rows])


def _columns(table: Table) -> _Columns:
    if table.headings is None:
        remedy = "Start the manifest with the headings 'source' and 'recipient'."
        raise UsageError("no column has the heading 'source'", remedy)
    if (recipient := table.column("recipient")) is None:
        remedy = "Add one, and leave its cell empty for a copy with no recipient."
        raise RowError(table.headings.number, "no column has the heading 'recipient'", remedy)
    if (identifier := table.column("identifier")) is None:
        identifier = table.column("identifier", "isbn", "doi", "order")
    source, number, methods = map(table.column, ("source", "number", "method"))
    return _Columns(source, recipient, number, methods, identifier)


def _order(row: Row, columns: _Columns, folder: Path) -> ManifestRow:
    if not (source := row.text(columns.source)):
        raise RowError(row.number, "the source is empty", "Fill it in or remove the row.")
    located = _located(source, folder)
    recipient = recipient_in(row, columns.recipient) or None
    # A missing PDF is refused later, by itself. This is a total or a note below the table.
    if not (recipient or "/" in source or ".pdf" in source.lower() or os.path.lexists(located)):
        cause = f"{quoted(source)} is not a PDF or folder, and the row has no recipient"
        raise RowError(row.number, cause, "Remove totals and notes from the manifest.")
    return ManifestRow(
        row.number,
        located,
        recipient,
        _number(row.text(columns.number), row.number),
        _methods(row.text(columns.methods), row.number),
        row.text(columns.identifier) or None,
    )


def _located(source: str, folder: Path) -> str:
    if _URL.match(source):
        return source
    if source.startswith("~/"):
        return str(Path(source).expanduser())
    # A manifest written on Windows parts its folders with backslashes.
    if "\\" in source and not os.path.lexists(folder / source):
        source = source.replace("\\", "/")
    return str(folder / source)


def _number(text: str, row: int) -> int | None:
    if not text:
        return None
    remedy = f"Use only digits, from 1 to {NUMBERS[-1]}, or leave the cell empty."
    if len(text) > 40 or not (whole := _WHOLE_NUMBER.fullmatch(text)):
        raise RowError(row, f"{quoted(text)} is not clearly a whole number", remedy)
    number = int(re.sub(r"\D", "", whole["digits"]))
    if number not in NUMBERS:
        raise RowError(row, f"the number {number} is out of range", remedy)
    return number


def _methods(text: str, row: int) -> tuple[str, ...] | None:
    named = [name for name in re.split(r"[\s,;|+/]+", text.casefold()) if name]
    for name in named:
        if name not in METHODS:
            remedy = f"Choose from {', '.join(METHODS)}, or leave the cell empty."
            raise RowError(row, f"there is no method {quoted(name)}", remedy)
    return tuple(method for method in METHODS if method in named) or None


def _each_once(orders: list[ManifestRow]) -> list[ManifestRow]:
    """Drop rows that repeat another, and refuse those that contradict one."""
    by_copy: dict[tuple[str, str | None], ManifestRow] = {}
    by_number: dict[int, ManifestRow] = {}
    for order in orders:
        first = by_copy.setdefault((order.source, order.recipient), order)
        if replace(order, row=first.row) != first:
            cause = f"row {first.row} has the same source and recipient, but other details"
            raise RowError(order.row, cause, "A recipient gets one copy of a source: keep one row.")
        if order.number and (owner := by_number.setdefault(order.number, first)) is not first:
            cause = f"the number {order.number} is already in row {owner.row}"
            raise RowError(order.row, cause, "Give each copy its own number.")
    return list(by_copy.values())
