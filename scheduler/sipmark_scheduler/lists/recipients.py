"""A list of recipients: one name a line, or a table with a column of names.

A manifest names people too, and shares how a row's person is read and how namesakes are told apart.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from sipmark.errors import UsageError
from sipmark.ledger.people import is_secret, remarks_on_secrets
from sipmark.records import addresses_in
from sipmark_scheduler.lists.cells import (
    ADDRESS,
    ColumnNeededError,
    Garbled,
    Row,
    RowError,
    errors_located_in,
    quoted,
)
from sipmark_scheduler.lists.headings import ORDER_HEADINGS, heading, likely_heading, parts_of
from sipmark_scheduler.lists.tables import Table, content_of, read_table

_MOST_NAMED = 3  # rows or groups in a remark, so that it fits a line
# One entry of a mail program's line of addresses, with or without a name before it.
_MAILBOX = re.compile(
    rf'\s*((?:"[^"]*"\s*|[^<>@,;"]*)<{ADDRESS.pattern}>|{ADDRESS.pattern})[\s,;]*'
)


@dataclass(frozen=True)
class Recipient:
    name: str
    identifier: str | None = None
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # by heading; none is empty
    has_namesake: bool = False


@dataclass(frozen=True)
class RecipientList:
    """A list, and how it was read."""

    recipients: list[Recipient]  # in the list's order, each once
    column: str | None  # the heading of the names
    identifier_column: str | None
    headings: list[str]
    remarks: list[str]


def read_recipients(path: Path | str, column: str | None = None) -> RecipientList:
    with errors_located_in(str(path)):
        content = content_of(Path(path))
    return read_list(content, str(path), column)


def read_list(
    content: bytes,
    name: str,
    column: str | None = None,
    *,
    sheet: str | None = None,
    has_no_headings: bool = False,
) -> RecipientList:
    """`name` is the file's, and `column` the heading of the names if that is not `recipient`.

    With `has_no_headings` every row is a person, and the columns are `column 1` and so on.
    Raises `UsageError` with the row and the cause, or `ColumnNeededError` if `column` may help.
    """
    with errors_located_in(name):
        wanted = heading(column or "recipient")
        table = read_table(content, name, None if has_no_headings else wanted, sheet)
        if not table.rows:
            raise UsageError("the list names no recipient", "Put one name on each line.")
        if has_no_headings:
            table = _with_numbered_columns(_one_name_a_row(table))
            chosen = table.column(wanted)
            return _from_table(table, table.rows[0].filled[0] if chosen is None else chosen)
        if table.headings:
            return _from_table(table, table.column(wanted))
        if column:
            raise table.lacks(column)
        table = _one_name_a_row(table)
        return _from_table(table, _only_column(table))


def name_in(row: Row, column: int | None) -> str:
    """A name in one spelling, however its accents and spaces were typed."""
    name = re.sub(r"\s", " ", unicodedata.normalize("NFC", row.text(column)))
    if len(addresses := set(ADDRESS.findall(name.casefold()))) > 1:
        cause = f"{quoted(name)} has {len(addresses)} addresses, which would share one copy"
        raise RowError(row.number, cause, "Give each person a row, with one address.")
    return name


class OtherColumns:
    """The columns that are only kept. Nothing in them stops a list."""

    def __init__(self, headings: Row | None, used: Collection[int | None]) -> None:
        self._names: dict[int, str] = {}
        self._lost: dict[str, str] = {}
        self._secret: list[str] = []
        for column, cell in enumerate(headings.cells if headings else ()):
            name = one_line(cell if isinstance(cell, str) else cell.shown)
            if not name or name in self._names.values():
                name = f"{name} column {column + 1}".lstrip()
            if column not in used and is_secret(name):
                self._secret.append(name)
            elif column not in used:
                self._names[column] = name

    def of(self, row: Row) -> dict[str, str]:
        values = {name: self.text(row, column, name) for column, name in self._names.items()}
        return {name: value for name, value in values.items() if value}

    def text(self, row: Row, column: int | None, name: str) -> str:
        cell = row.cell(column)
        if isinstance(cell, Garbled) and not cell.shown:
            remark = f"{quoted(name)} is not kept in row {row.number} and any like it"
            self._lost.setdefault(name, f"{remark}: {cell.cause}. {cell.remedy}")
        return one_line(cell if isinstance(cell, str) else cell.shown)

    @property
    def remarks(self) -> list[str]:
        return [*remarks_on_secrets(self._secret), *self._lost.values()]


def one_line(text: str) -> str:
    return " ".join(
        re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text)).split()
    )


def namesakes(rows: Iterable[tuple[int, Hashable]]) -> list[list[int]]:
    """The numbers of the rows that share a name, from each row's number and name."""
    by_name = defaultdict(list)
    for number, name in rows:
        by_name[name].append(number)
    return [numbers for numbers in by_name.values() if len(numbers) > 1]


def remark_on(groups: list[list[int]], what: str) -> list[str]:
    """One sentence about groups of rows, or none."""
    if not groups:
        return []
    named = "; ".join(
        " and ".join(map(str, group)) if len(group) <= _MOST_NAMED else f"{group[0]} and others"
        for group in groups[:_MOST_NAMED]
    )
    more = f"; and {len(groups) - _MOST_NAMED:,} more" if len(groups) > _MOST_NAMED else ""
    rows = "rows" if sum(map(len, groups)) > 1 else "row"
    return [f"{what}: {rows} {named}{more}."]


def _from_table(table: Table, column: int | None) -> RecipientList:
    identifier = table.first_column("identifier", "order", *ORDER_HEADINGS, but=column)
    others = OtherColumns(table.headings, (column, identifier))
    people: dict[Hashable, tuple[int, Recipient]] = {}
    repeats: list[list[int]] = []
    unsure: list[list[int]] = []
    for row in table.rows:
        if not (name := name_in(row, column)):
            raise RowError(row.number, "the recipient is empty", "Fill it in or remove the row.")
        order = others.text(row, identifier, table.heading_of(identifier) or "")
        person = Recipient(name, order or None, others.of(row))
        number, first = people.setdefault(_identity(person), (row.number, person))
        if first != person:
            repeats.append([number, row.number])
        elif number != row.number and not (order or _addresses(person)):
            unsure.append([number, row.number])
    if re.fullmatch(r"(grand )?totals?:?", name, re.I):
        cause = f"{quoted(name)} looks like a total, not a recipient"
        raise RowError(table.rows[-1].number, cause, "Remove the row.")

    groups = namesakes((number, person.name) for number, person in people.values())
    shared = {number for group in groups for number in group}
    return RecipientList(
        [replace(person, has_namesake=number in shared) for number, person in people.values()],
        table.heading_of(column),
        table.heading_of(identifier),
        table.headings.texts if table.headings else [],
        table.remarks
        + others.remarks
        + remark_on(groups, "Rows with one name but other details each get a copy of their own")
        + remark_on(repeats, "Rows with one name and address get one copy, as the first says")
        + remark_on(unsure, "Rows that are alike get one copy, even if they are different people"),
    )


def _identity(person: Recipient) -> Hashable:
    """Rows are one person if their addresses agree or, with no address, all their columns."""
    return person.name, person.identifier, _addresses(person) or tuple(person.columns.items())


def _addresses(person: Recipient) -> frozenset[str]:
    return frozenset(addresses_in({**person.columns, "": person.name}))


def _with_numbered_columns(table: Table) -> Table:
    filled = {column for row in table.rows for column in row.filled}
    names = (f"column {at + 1}" if at in filled else "" for at in range(max(filled) + 1))
    return replace(table, headings=Row(0, list(names)))


def _one_name_a_row(table: Table) -> Table:
    """Addresses as a mail program lists them: with commas between them, on one line or wrapped."""
    lines = [", ".join(row.texts) for row in table.rows]
    if len(lines) == 1 or all(line.endswith((",", ";")) for line in lines[:-1]):
        found = [_mailboxes(line) for line in lines]
        if all(found) and (count := sum(map(len, found))) > 1:
            pairs = zip(table.rows, found, strict=True)
            rows = [Row(row.number, [name]) for row, names in pairs for name in names]
            remark = f"The list was read as {count:,} addresses, each a recipient."
            return Table(None, rows, [*table.remarks, remark])
    if len(lines) == 1 and len(table.rows[0].filled) == 1 and re.search(r",.*,|;", lines[0]):
        cause = f"{quoted(lines[0])} may be several people, who would share one copy"
        remedy = "Put one name on each line. If it is one, put the heading 'recipient' above it."
        raise RowError(table.rows[0].number, cause, remedy)
    return table


def _mailboxes(line: str) -> list[str]:
    """All of the line's entries, or none if it holds anything else."""
    entries, at = [], 0
    while entry := _MAILBOX.match(line, at):
        entries.append(entry[1].strip())
        at = entry.end()
    return entries if at == len(line) else []


def _only_column(table: Table) -> int:
    column = table.rows[0].filled[0]
    if any(row.filled != [column] for row in table.rows):
        raise table.lacks("recipient")
    if row := likely_heading(table.rows, column):
        headings = list(filter(None, parts_of(text := row.text(column)))) or [text]
        remedy = (
            f"If it is one, give --column {quoted(headings[0])}."
            " If not, put the heading 'recipient' in the first row."
        )
        cause = f"{quoted(text)} looks like a heading, not a recipient"
        raise ColumnNeededError(row.number, cause, remedy, headings)
    return column
