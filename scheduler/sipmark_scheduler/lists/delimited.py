"""Rows from text: CSV with any usual delimiter, or one value a line."""

import csv
import io
import re
from collections.abc import Iterator

from sipmark_scheduler.lists.cells import Row, RowError, cell_of, trimmed

DELIMITERS = ",;\t|"

_DECLARATION = re.compile(r'\A"?sep=([^\n"])"?[,;\t ]*\n', re.I)


def declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter that a first line such as `sep=;` names, and the text with that line empty."""
    if declaration := _DECLARATION.match(text):
        return declaration[1], "\n" + text[declaration.end() :]
    return None, text


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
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


def whole_lines(text: str) -> Iterator[Row]:
    """Each line as one cell, commas and all, as a spreadsheet may save a single column."""
    for number, line in enumerate(map(trimmed, text.split("\n")), 1):
        if inside := re.fullmatch(r'"((?:[^"]|"")*)"', line):
            line = inside[1].replace('""', '"')
        elif line.startswith('"') and line.count('"') % 2:
            raise RowError(number, "a quotation mark is never closed", "Close or remove it.")
        if cell := cell_of(line):
            yield Row(number, [cell])
