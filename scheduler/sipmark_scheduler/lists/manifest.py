"""A manifest: one row for each copy, with its source and its recipient."""

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from sipmark.errors import UsageError
from sipmark.formats import METHODS
from sipmark.records import NUMBERS, addresses_in
from sipmark.stamping.wording import checked_style
from sipmark_scheduler.lists.cells import Row, RowError, errors_located_in, quoted
from sipmark_scheduler.lists.headings import ORDER_HEADINGS, heading
from sipmark_scheduler.lists.recipients import OtherColumns, name_in, namesakes, remark_on
from sipmark_scheduler.lists.tables import Table, content_of, read_table

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.I)
# A lone 1,234 or 1.234 is a fraction in half the world, so those two need a second group.
_WHOLE_NUMBER = re.compile(
    r"\+?(?P<digits>\d+|\d{1,3}(?:[\s'’_]\d{3})+|\d{1,3}(?:(?:,\d{3}){2,}|(?:\.\d{3}){2,}))"
    r"(?:[.,]00?)?"
)
# In order of rank. The others are kept as columns.
_IDENTIFIERS = ("identifier", "order", "isbn", "doi", *ORDER_HEADINGS)
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0")


@dataclass(frozen=True)
class ManifestRow:
    row: int
    source: str  # an absolute path or a URL
    recipient: str | None = None
    number: int | None = None
    methods: tuple[str, ...] | None = None
    identifier: str | None = None  # the publisher's own: an ISBN, a DOI, an order
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # the others, by heading
    keep_images: bool | None = None
    stamp: str | None = None
    stamp_pages: str | None = None
    stamp_style: str | None = None
    has_namesake: bool = False  # another row has the same source and recipient


@dataclass(frozen=True)
class Manifest:
    rows: list[ManifestRow]
    column: str | None  # the heading of the recipients
    identifier_column: str | None
    headings: list[str]
    remarks: list[str]


class _Columns(NamedTuple):
    recipient: int | None
    identifier: int | None
    source: int | None
    number: int | None
    methods: int | None
    keep_images: int | None
    stamp: int | None
    stamp_pages: int | None
    stamp_style: int | None


def read_manifest(path: Path | str, column: str | None = None) -> Manifest:
    """The copies that a manifest orders. Raises `UsageError` with the row and the cause.

    `column` is the heading of the recipients, if that is not `recipient`.
    """
    with errors_located_in(str(path)):
        table = read_table(content_of(Path(path)), str(path), "source")
        columns = _columns(table, column or "recipient")
        if not table.rows:
            raise UsageError(
                "the manifest has no rows below its headings", "Add one for each copy."
            )
        folder, others = Path(path).absolute().parent, OtherColumns(table.headings, columns)
        listed = [_order(row, columns, others, folder) for row in table.rows]
        rows = _each_once(listed)
        groups = namesakes((row.row, (row.source, row.recipient)) for row in rows)
        shared = {number for group in groups for number in group}
        what = "Rows with one source and recipient but other details each get a copy of their own"
        return Manifest(
            [replace(row, has_namesake=row.row in shared) for row in rows],
            table.heading_of(columns.recipient),
            table.heading_of(columns.identifier),
            table.headings.texts if table.headings else [],
            table.remarks + others.remarks + remark_on(groups, what) + _doubts(listed),
        )


def _doubts(rows: list[ManifestRow]) -> list[str]:
    """Remarks on rows that are valid, but may be a slip."""
    alike = namesakes((row.row, _identity(row)) for row in rows)
    nameless = [[row.row] for row in rows if not (row.recipient or row.identifier or row.number)]
    return [
        *remark_on(alike, "Rows that are alike get one copy, even if they are different orders"),
        *remark_on(nameless, "Rows with no recipient get a copy that names nobody"),
    ]


def _columns(table: Table, recipients: str) -> _Columns:
    if table.headings is None:
        remedy = "Start the manifest with the headings 'source' and 'recipient'."
        cause = "no column has the heading 'source'" if table.rows else "the manifest is empty"
        raise UsageError(cause, remedy)
    if (recipient := table.column(heading(recipients))) is None:
        raise table.lacks(recipients)
    table.column("identifier")  # there may be only one
    names = ("source", "number", "method", "keep image", "stamp", "stamp page", "stamp style")
    identifier = table.first_column(*_IDENTIFIERS, but=recipient)
    return _Columns(recipient, identifier, *map(table.column, names))


def _order(row: Row, columns: _Columns, others: OtherColumns, folder: Path) -> ManifestRow:
    if not (source := row.text(columns.source)):
        raise RowError(row.number, "the source is empty", "Fill it in or remove the row.")
    place = located(source, folder)
    recipient = name_in(row, columns.recipient) or None
    # A missing PDF is refused later, by itself. This is a total or a note below the table.
    if not (recipient or "/" in source or ".pdf" in source.lower() or os.path.lexists(place)):
        cause = f"{quoted(source)} is not a PDF or folder, and the row has no recipient"
        raise RowError(row.number, cause, "Remove totals and notes from the manifest.")
    return ManifestRow(
        row.number,
        place,
        recipient,
        _number(row.text(columns.number), row.number),
        _methods(row.text(columns.methods), row.number),
        row.text(columns.identifier) or None,
        others.of(row),
        _yes_or_no(row.text(columns.keep_images), row.number),
        row.text(columns.stamp) or None,
        row.text(columns.stamp_pages) or None,
        _style(row.text(columns.stamp_style), row.number),
    )


def located(source: str, folder: Path) -> str:
    """The place that a cell means, in a list that lies in this folder."""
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


def _style(text: str, row: int) -> str | None:
    try:
        checked_style(text or None)
    except UsageError as error:
        raise RowError(row, f"there is no stamp style {quoted(text)}", error.remedy) from None
    return text.casefold() or None


def _yes_or_no(text: str, row: int) -> bool | None:
    if text and text.casefold() not in _YES + _NO:
        cause = f"{quoted(text)} is neither yes nor no"
        raise RowError(row, cause, "Write yes or no under keep_images, or leave the cell empty.")
    return text.casefold() in _YES if text else None


def _each_once(orders: list[ManifestRow]) -> list[ManifestRow]:
    """Drop rows that repeat another, and refuse those that contradict one."""
    by_copy: dict[Hashable, ManifestRow] = {}
    by_number: dict[int, ManifestRow] = {}
    for order in orders:
        first = by_copy.setdefault(_identity(order), order)
        if replace(order, row=first.row, columns=first.columns) != first:
            cause = f"row {first.row} has the same source and recipient, but other details"
            remedy = "Keep one row, or give each an identifier of its own for two copies."
            raise RowError(order.row, cause, remedy)
        if order.number and (owner := by_number.setdefault(order.number, first)) is not first:
            cause = f"the number {order.number} is already in row {owner.row}"
            raise RowError(order.row, cause, "Give each copy its own number.")
    return list(by_copy.values())


def _identity(order: ManifestRow) -> Hashable:
    # Any column may tell people of one name apart. With no name, only an address is a person.
    details = order.columns.items() if order.recipient else addresses_in(order.columns)
    return order.source, order.recipient, order.identifier, frozenset(details)
