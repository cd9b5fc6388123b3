"""A list's heading row and columns, from a workbook, from CSV, or from one value a line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from sipmark.errors import UsageError
from sipmark_scheduler.lists import decoding
from sipmark_scheduler.lists.cells import (
    ColumnNeededError,
    Row,
    RowError,
    SheetNeededError,
    cell_of,
    quoted,
    trimmed,
)
from sipmark_scheduler.lists.headings import heading

_MOST_BYTES = 256 * 2**20  # of a file, or a workbook unpacked: millions of rows
_MOST_TITLE_ROWS = 30  # above the headings: about a screenful of titles and notes
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "formatted text",
}
_ZIP = b"PK\x03\x04"
_SUFFIX_DELIMITERS = {".csv": ",;\t"}
_DELIMITERS = ",;\t|"

_DECLARATION = re.compile(r'\A"?sep=([^\n"])"?[,;\t ]*\n', re.I)


@dataclass(frozen=True)
class Table:
    headings: Row | None  # None when no row has the wanted heading
    rows: list[Row]
    remarks: list[str] = field(default_factory=list)

    def column(self, *names: str) -> int | None:
        """The one column with any of these headings."""
        if self.headings is None:
            return None
        found = [at for at, cell in enumerate(self.headings.cells) if heading(cell) in names]
        if len(found) > 1:
            both = " and ".join(repr(self.headings.cells[at]) for at in found)
            cause = f"the columns {both} could each be the {names[0]}"
            raise RowError(self.headings.number, cause, "Rename all but one of them.")
        return found[0] if found else None

    def first_column(self, *names: str, but: int | None) -> int | None:
        """The column of the first of these headings that the table has."""
        cells = enumerate(self.headings.cells if self.headings else ())
        columns = {heading(cell): at for at, cell in reversed(list(cells)) if at != but}
        return next((columns[name] for name in names if name in columns), None)

    def heading_of(self, column: int | None) -> str | None:
        cell = self.headings.cell(column) if self.headings else None
        return cell if cell and isinstance(cell, str) else None

    def lacks(self, wanted: str) -> ColumnNeededError:
        """The complaint that the names' column is not found, with the headings to choose from."""
        row = self.headings or max(self.rows[:_MOST_TITLE_ROWS], key=lambda row: len(row.filled))
        cause = f"no column has the heading {quoted(wanted)}"
        if self.headings is None and len(row.filled) > 1:
            cause = f"there are several columns, and none has the heading {quoted(wanted)}"
        remedy = (
            "Name the column of recipients with --column, or give it the heading 'recipient'."
            f" This row has {', '.join(map(quoted, row.texts[:12])) or 'no text'}."
        )
        return ColumnNeededError(row.number, cause, remedy, row.texts)


def content_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read the list ({error.strerror})", "Check its path.") from error


def read_table(raw: bytes, name: str, wanted: str | None, sheet: str | None = None) -> Table:
    """The rows below the one that has the heading `wanted`, or all rows if none has."""
    if len(raw) > _MOST_BYTES:
        raise UsageError("the list is larger than 256 MB", "Split it.")
    for magic, kind in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise UsageError(f"this is {kind}", "Save the list as text, CSV, TSV or XLSX.")
    if raw.startswith(_ZIP):
        sheets = _sheets(raw)
        return _from_sheets({sheet: sheets[sheet]} if sheet in sheets else sheets, wanted)
    remarks: list[str] = []
    # Cells that are pasted from a spreadsheet have tabs between them.
    delimiters = _SUFFIX_DELIMITERS.get(Path(name).suffix.lower(), "\t")
    table = _from_text(decoding.text_of(raw, remarks), delimiters, wanted)
    return replace(table, remarks=remarks + table.remarks)


def sheet_names(raw: bytes) -> list[str]:
    """Those that could hold a list. Text has none, and so has a workbook that cannot be read."""
    with suppress(UsageError):
        return list(_sheets(raw)) if raw.startswith(_ZIP) else []
    return []


def _sheets(raw: bytes) -> dict[str, list[Row]]:
    from sipmark_scheduler.lists.workbooks import visible_sheets  # openpyxl is slow to load

    return visible_sheets(raw, _MOST_BYTES)


def _from_sheets(sheets: Mapping[str, list[Row]], wanted: str | None) -> Table:
    tables = {title: _below_headings(rows, wanted) for title, rows in sheets.items()}
    tables = {title: table for title, table in tables.items() if table.headings} or tables
    if len(tables) > 1:
        cause = f"the sheets {' and '.join(map(repr, tables))} could each be the list"
        raise SheetNeededError(cause, f"Leave only one visible sheet with a {wanted!r} column.")
    return next(iter(tables.values()), Table(None, []))


def _from_text(text: str, usual_delimiters: str, wanted: str | None) -> Table:
    declared, text = _declared_delimiter(text)
    for delimiter in declared or _DELIMITERS:
        headings = None
        with suppress(RowError):  # quotes need not pair up under the wrong delimiter
            headings = _heading_row(_split_rows(text, delimiter), wanted)
        if headings and len(headings.cells) > 1:
            return _without_overflow(_below_headings(_split_rows(text, delimiter), wanted))
    table = _below_headings(_whole_lines(text), wanted)
    if table.headings is None:
        for delimiter in declared or usual_delimiters:
            rows = list(_split_rows(text, delimiter))
            if any(len(row.cells if delimiter != "\t" else row.filled) > 1 for row in rows):
                return Table(None, rows)
    return table


def _heading_row(rows: Iterable[Row], wanted: str | None) -> Row | None:
    found = None
    for row in islice(rows, _MOST_TITLE_ROWS):
        # "Recipients" alone may be a title, with the real headings further down.
        if wanted and wanted in map(heading, row.cells):
            found = row
            if len(row.filled) > 1:
                break
    return found


def _below_headings(all_rows: Iterable[Row], wanted: str | None) -> Table:
    rows = list(all_rows)
    headings = _heading_row(rows, wanted)
    if headings is None:
        return Table(None, rows)
    above = [row for row in rows if row.number < headings.number]
    remarks = []
    if above and len(headings.filled) == 1:
        # In a single column, nothing but this heading tells a title from a name.
        remarks.append(f"The list's rows above the heading in row {headings.number} are left out.")
    # Joined exports repeat their headings.
    below = [row for row in rows[len(above) :] if row.cells != headings.cells]
    return Table(headings, below, remarks)


def _without_overflow(table: Table) -> Table:
    for row in table.rows:
        if table.headings and row.filled[-1] >= len(table.headings.cells):
            remedy = "Put quotation marks around a value that contains the delimiter."
            raise RowError(row.number, "there are more cells than headings", remedy)
    return table


def _declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter that a first line such as `sep=;` names, and the text with that line empty."""
    if declaration := _DECLARATION.match(text):
        return declaration[1], "\n" + text[declaration.end() :]
    return None, text


def _split_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text + "\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # An unclosed quote takes in all later rows, the newline added above among them.
            if cells and cells[-1].endswith("\n") and lines.tell() > len(text):
                raise csv.Error
            if (row := Row(number, [cell_of(cell) for cell in cells])).filled:
                yield row
            number = reader.line_num + 1
    except csv.Error:
        raise RowError(number, "a quotation mark is never closed", "Close or remove it.") from None


def _whole_lines(text: str) -> Iterator[Row]:
    """Each line as one cell, commas and all, as a spreadsheet may save a single column."""
    for number, line in enumerate(map(trimmed, text.split("\n")), 1):
        if inside := re.fullmatch(r'"((?:[^"]|"")*)"', line):
            line = inside[1].replace('""', '"')
        elif line.startswith('"') and line.count('"') % 2:
            cause = "a quotation mark is not closed on this line"
            raise RowError(number, cause, "Close or remove it, and keep each name on one line.")
        if cell := cell_of(line):
            yield Row(number, [cell])
