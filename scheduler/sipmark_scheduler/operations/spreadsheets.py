"""CSV files for spreadsheets, in which users' text stays text."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

from sipmark.app.logs import printable

_ROWS_AT_ONCE = 1000


def csv_chunks(rows: Iterable[Iterable[object]]) -> Iterator[bytes]:
    """In UTF-8, with the byte-order mark that Excel wants."""
    yield "\ufeff".encode()
    lines = (map(_safe_cell, row) for row in rows)
    while page := list(islice(lines, _ROWS_AT_ONCE)):
        csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(page)
        yield text.getvalue().encode()


def _safe_cell(value: object) -> str:
    """Text that no spreadsheet takes for a formula, even one that splits cells at semicolons."""
    return ";".join(map(_escape_formula, printable("" if value is None else value).split(";")))


def _escape_formula(text: str) -> str:
    if text[:1].isalnum() or text.startswith("/"):
        return text
    # Spreadsheets skip blanks and quotes before a sign, and some take its full-width form too.
    visible = (c for c in text if c != '"' and unicodedata.category(c)[0] not in "ZC")
    starts_formula = unicodedata.normalize("NFKC", next(visible, " "))[0] in "=+-@"
    return f"'{text}" if starts_formula else text
