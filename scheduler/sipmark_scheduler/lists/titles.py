"""A list of titles: one row for each PDF, with its ISBN and its name."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from sipmark import isbn
from sipmark.errors import UsageError
from sipmark_scheduler.lists.cells import Garbled, Row, RowError, errors_located_in, quoted
from sipmark_scheduler.lists.manifest import located
from sipmark_scheduler.lists.recipients import one_line, remark_on
from sipmark_scheduler.lists.tables import content_of, read_table

# In order of rank. A row takes the first of them that it has filled in.
_IDENTIFIERS = ("isbn", "isbn 13", "isbn13", "eisbn", "e isbn", "isbn 10", "isbn10", "identifier")
# As a spreadsheet shows a number in a format with decimals or with marks between the thousands.
_AS_NUMBER = re.compile(r"(\d{9,13}|\d{1,3}(?:[,.'’]\d{3}){3,4})(?:[.,]00?)?")


@dataclass(frozen=True)
class TitleRow:
    row: int
    source: str  # an absolute path or a URL
    identifier: str | None
    title: str | None


@dataclass(frozen=True)
class TitleList:
    rows: list[TitleRow]
    remarks: list[str]


def read_titles(path: Path | str) -> TitleList:
    """Raises `UsageError` with the row and the cause."""
    with errors_located_in(str(path)):
        table = read_table(content_of(Path(path)), str(path), "source")
        if table.headings is None:
            cause = "no column has the heading 'source'" if table.rows else "the list is empty"
            raise UsageError(cause, "Start it with the headings 'source', 'isbn' and 'title'.")
        if not table.rows:
            raise UsageError("the list has no rows below its headings", "Add one for each PDF.")
        identifiers = [at for name in _IDENTIFIERS if (at := table.column(name)) is not None]
        source, title = table.column("source"), table.column("title")
        if not identifiers and len(table.headings.filled) > 1 + (title is not None):
            # Else each correction under a new file name would silently become another title.
            cause = "no column has the heading 'isbn' or 'identifier'"
            remedy = "Give that heading to the column that tells titles apart, or add an empty one."
            raise RowError(table.headings.number, cause, remedy)
        of_isbns = {at for at in identifiers if at != table.column("identifier")}
        folder, rows, mended = Path(path).absolute().parent, [], []
        for row in table.rows:
            at = next((at for at in identifiers if row.cell(at)), None)
            identifier = given = row.text(at)
            if at in of_isbns and (identifier := _as_typed(given)) != given:
                mended.append([row.number])
            place = _source(row, source, folder, has_identifier=bool(identifier))
            rows.append(TitleRow(row.number, place, identifier or None, _name(row, title)))
        what = "An ISBN that a spreadsheet took for a number is read as its digits"
        return TitleList(rows, table.remarks + remark_on(mended, what))


def _source(row: Row, column: int | None, folder: Path, *, has_identifier: bool) -> str:
    if not (source := row.text(column)):
        raise RowError(row.number, "the source is empty", "Fill it in or remove the row.")
    place = located(source, folder)
    # A missing PDF is refused later, by itself. This is a total or a note below the table.
    if not (has_identifier or "/" in source or ".pdf" in source.lower() or os.path.lexists(place)):
        cause = f"{quoted(source)} is not a PDF, and the row has no ISBN"
        raise RowError(row.number, cause, "Remove totals and notes from the list.")
    return place


def _as_typed(text: str) -> str:
    """An ISBN-10 gets back the zeros that it began with, if its check digit then fits."""
    digits = text.removeprefix("'")
    if number := _AS_NUMBER.fullmatch(digits):
        digits = re.sub(r"\D", "", number[1])
    if digits.isdecimal() and 7 <= len(digits) < 10 and isbn.is_valid(digits.zfill(10)):
        return digits.zfill(10)
    return digits if isbn.normalized(digits) else text


def _name(row: Row, column: int | None) -> str | None:
    cell = row.cell(column)
    if isinstance(cell, Garbled):
        raise RowError(row.number, cell.cause, cell.remedy)
    return one_line(cell) or None
