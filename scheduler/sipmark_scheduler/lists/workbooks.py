"""Rows from an XLSX workbook, with each cell as the spreadsheet shows it."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from typing import Any

from sipmark.errors import UsageError
from sipmark_scheduler.lists.cells import Cell, Garbled, Row, cell_of, rounded

_MOST_INFLATED_BYTES = 256 * 2**20
_EXACT_BELOW = 10**15  # spreadsheets keep 15 digits
_MOST_BOLD_ROWS = 100  # only a heading's weight matters
_AS_TEXT = "Format the column as text and enter its values again."


def visible_sheets(raw: bytes) -> dict[str, list[Row]]:
    """The filled rows of each sheet that is neither hidden nor empty, by the sheet's name."""
    workbook = _load(raw, results=False)
    sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    has_formulas = any(cell.data_type == "f" for s in sheets for cell in _stored(s).values())
    results = _load(raw, results=True) if has_formulas else workbook
    rows = {sheet.title: _rows(sheet, results[sheet.title]) for sheet in sheets}
    return {title: filled for title, filled in rows.items() if filled}


def _load(raw: bytes, *, results: bool) -> Any:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(part.file_size for part in parts) <= _MOST_INFLATED_BYTES:
            with warnings.catch_warnings(action="ignore"):  # about features that lists do not use
                return openpyxl.load_workbook(io.BytesIO(raw), data_only=results, keep_links=False)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cause = "this is not an XLSX workbook, or it is damaged"
        raise UsageError(cause, "Save the list again as XLSX or CSV.") from error
    raise UsageError("the workbook unpacks to more than 256 MB", "Save the list as CSV.")


def _stored(sheet: Any) -> dict[tuple[int, int], Any]:
    # iter_rows() would make millions of empty cells to reach one stray format far down the sheet.
    cells: dict[tuple[int, int], Any] = sheet._cells
    return cells


def _rows(sheet: Any, results: Any) -> list[Row]:
    values: defaultdict[int, dict[int, Cell]] = defaultdict(dict)
    bold = set()
    for (row, column), cell in _stored(sheet).items():
        if shown := _shown(cell, results.cell(row, column)):
            values[row][column] = shown
            if row < _MOST_BOLD_ROWS and cell.font.b:
                bold.add(row)
    for merged in sheet.merged_cells.ranges:
        # A cell merged downward speaks for each of its rows.
        if shown := values.get(merged.min_row, {}).get(merged.min_col, ""):
            for row in values.keys() & range(merged.min_row, merged.max_row + 1):
                values[row][merged.min_col] = shown
    return [
        Row(number, [cells.get(column, "") for column in range(1, max(cells) + 1)], number in bold)
        for number, cells in sorted(values.items())
    ]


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
