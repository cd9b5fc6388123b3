"""An XLSX workbook's rows, with each cell as the spreadsheet shows it.

Only stored cells are read. openpyxl's usual sheets make a cell for each place that a merge, a link
or a comment covers, and a few bytes can name billions of places.
"""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import WorkSheetParser

from sipmark.errors import UsageError
from sipmark_scheduler.lists.cells import Cell, Garbled, Row, cell_of, rounded

_EXACT_BELOW = 10**15  # spreadsheets keep 15 digits
_MOST_BOLD_ROWS = 100  # only a heading's weight matters
_AS_TEXT = "Format the column as text and enter its values again."
# A workbook may cost in proportion to its size. These are for each of its bytes, and were set by
# judgement, far above a real list's: that unpacks to some ten bytes, and has less than one cell.
_MOST_UNPACKED, _MOST_CELLS = 200, 20
_SMALL_BYTES = 50_000  # a smaller workbook is allowed as much as one of this size

_Values = dict[int, dict[int, Cell]]  # by row and column


def visible_sheets(raw: bytes, most_bytes: int) -> dict[str, list[Row]]:
    """The filled rows of each sheet that is neither hidden nor empty, by the sheet's name."""
    size = max(len(raw), _SMALL_BYTES)
    most_bytes, budget = min(most_bytes, _MOST_UNPACKED * size), _Budget(_MOST_CELLS * size)
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(part.file_size for part in parts) > most_bytes:
            cause = f"the workbook unpacks to more than {most_bytes >> 20} MB"
            raise UsageError(cause, "Save the list as CSV.")
        with warnings.catch_warnings(action="ignore"):  # about features that lists do not use
            workbook = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, keep_links=False)
            visible = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
            rows = {sheet.title: _sheet_rows(sheet, budget) for sheet in visible}
    except UsageError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cause = "this is not an XLSX workbook, or it is damaged"
        raise UsageError(cause, "Save the list again as XLSX or CSV.") from error
    return {title: filled for title, filled in rows.items() if filled}


class _Budget:
    """How many more cells may be made or looked at."""

    def __init__(self, cells: int) -> None:
        self._left = cells

    def spend(self, cells: int) -> None:
        self._left -= cells
        if self._left < 0:
            cause = "the workbook's rows or merged cells reach over millions of empty cells"
            raise UsageError(cause, "Delete the columns that are not needed, or save it as CSV.")


class _StoredCells:
    """A sheet's cells with their formulas, or else with the results that were saved for them."""

    def __init__(self, sheet: Any, *, results: bool) -> None:
        book = sheet.parent
        self._sheet = sheet
        self.parser: Any = WorkSheetParser(
            sheet._get_source(),
            sheet._shared_strings,
            data_only=results,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )

    def __iter__(self) -> Iterator[Any]:
        for _, cells in self.parser.parse():
            yield from (ReadOnlyCell(self._sheet, **cell) for cell in cells)


def _sheet_rows(sheet: Any, budget: _Budget) -> list[Row]:
    values: _Values = defaultdict(dict)
    bold = set()
    stored = _StoredCells(sheet, results=False)
    results = enumerate(_StoredCells(sheet, results=True))  # read only as far as the last formula
    for index, cell in enumerate(stored):
        result = next(r for at, r in results if at == index) if cell.data_type == "f" else cell
        if shown := _shown(cell, result):
            values[cell.row][cell.column] = shown
            if cell.row < _MOST_BOLD_ROWS and cell.font.b:
                bold.add(cell.row)
    numbers = sorted(values)
    for merged in stored.parser.merged_cells.mergeCell if stored.parser.merged_cells else ():
        first, end = bisect_left(numbers, merged.min_row), bisect_right(numbers, merged.max_row)
        _merge(values, merged, numbers[first:end], budget)
    filled = [(number, values[number]) for number in numbers if values[number]]
    budget.spend(sum(max(cells) for _, cells in filled))
    return [
        Row(number, [cells.get(column, "") for column in range(1, max(cells) + 1)], number in bold)
        for number, cells in filled
    ]


def _merge(values: _Values, merged: Any, rows: list[int], budget: _Budget) -> None:
    """A merged cell hides what it covers, and speaks for each of its rows that shows anything."""
    shown = values.get(merged.min_row, {}).get(merged.min_col, "")
    for row in rows:
        budget.spend(1 + len(cells := values[row]))
        for column in [at for at in cells if merged.min_col <= at <= merged.max_col]:
            del cells[column]
        if shown and (cells or row == merged.min_row):
            cells[merged.min_col] = shown


def _shown(cell: Any, result: Any) -> Cell:
    match result.value:
        case None if cell.data_type == "f" and result.data_type == "n":
            cause = f"the formula in {cell.coordinate} has no saved result"
            return Garbled(cause, "Open the workbook in a spreadsheet and save it.")
        case None:
            return ""
        case str(text):
            return cell_of(text.replace("_x000D_", "\r"))
        case bool(truth):
            return str(truth).upper()
        case int(number) | float(number):
            return _number(number, cell.number_format)
        case moment:
            cause = f"the spreadsheet has made {cell.coordinate} a date or time"
            return Garbled(cause, _AS_TEXT, str(moment).removesuffix(" 00:00:00"))


def _number(number: float, number_format: str) -> Cell:
    if abs(number) >= _EXACT_BELOW:
        return rounded(f"{number:.0f}")
    if number != int(number):
        return f"{number:.15g}"
    # The format 000 shows 7 as 007.
    width = len(number_format) if re.fullmatch("0+", number_format) else 0
    return f"{int(number):0{width}d}"
