"""Rows and cells, whichever kind of file they came from."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sipmark.errors import UsageError

ADDRESS = re.compile(r'(?<![^\s<>(),;:"/|])[^\s@<>(),;:"/|]+@[\w-]+(?:\.[\w-]+)+')

# Spaces of every kind, and the invisible characters that pasting leaves around a value.
_PADDING = re.compile(r"\A[\s\ufeff\u200b\u200e\u200f\u202a-\u202e\u2060]*")
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d+))?E\+(\d{1,3})", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|NUM|NULL|SPILL|DIV/0)!|##+)")


@dataclass(frozen=True)
class Garbled:
    """A cell whose text is lost. It is an error only in a column that is read."""

    cause: str
    remedy: str
    shown: str = ""  # if that will do for a column that is only kept


Cell = str | Garbled


@dataclass(frozen=True)
class Row:
    number: int  # as the editor or spreadsheet shows it
    cells: list[Cell]
    is_bold: bool = False

    @property
    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell]

    @property
    def texts(self) -> list[str]:
        """Of the filled cells that have text."""
        return [cell for cell in self.cells if cell and isinstance(cell, str)]

    def cell(self, column: int | None) -> Cell:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def text(self, column: int | None) -> str:
        cell = self.cell(column)
        if isinstance(cell, Garbled):
            raise RowError(self.number, cell.cause, cell.remedy)
        if any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in cell):
            cause = f"{quoted(cell)} contains a tab, a line break or another control character"
            raise RowError(self.number, cause, "Put one value in each cell.")
        if "\ufffd" in cell:
            cause = f"{quoted(cell)} lost a letter in an earlier conversion"
            raise RowError(self.number, cause, "Type it again.")
        return cell


class RowError(UsageError):
    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.row = row


class ColumnNeededError(RowError):
    """The list does not say which column has the names. One of `headings` may."""

    def __init__(self, row: int, cause: str, remedy: str, headings: list[str]) -> None:
        super().__init__(row, cause, remedy)
        self.headings = headings


class SheetNeededError(UsageError):
    """The workbook does not say which of its sheets is the list."""


@contextmanager
def errors_located_in(name: str) -> Iterator[None]:
    """Start each complaint about a list with its file and row."""
    try:
        yield
    except UsageError as error:
        where = f"{name}, row {error.row}" if isinstance(error, RowError) else name
        error.cause = f"{where}: {error.cause}"
        raise


def cell_of(text: str) -> Cell:
    text = trimmed(text)
    if number := _SCIENTIFIC.fullmatch(text):
        decimals, power = number[2] or "", int(number[3])
        if power > len(decimals) or power >= 15:
            return rounded(text)
        return text if decimals[power:].strip("0") else number[1] + decimals[:power]
    if _SPREADSHEET_ERROR.fullmatch(text):
        return Garbled(f"the cell has the spreadsheet error {text}", "Correct its formula.")
    # Exports write ="007" to keep a spreadsheet from dropping the zeros.
    if guarded := re.fullmatch(r'="([^"]*)"', text):
        return trimmed(guarded[1])
    return text


def rounded(shown: str) -> Garbled:
    remedy = "Format the column as text and enter its values again."
    return Garbled(f"a spreadsheet has rounded {shown} and lost digits", remedy)


def trimmed(text: str) -> str:
    return _PADDING.sub("", _PADDING.sub("", text)[::-1])[::-1]


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:59]}…")
