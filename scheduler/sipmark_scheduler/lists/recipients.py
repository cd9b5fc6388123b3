"""A list of recipients: one name a line, or a table with a `recipient` column."""

import re
import unicodedata
from pathlib import Path

from sipmark.errors import UsageError
from sipmark_scheduler.lists.cells import Row, RowError, errors_located_in, quoted
from sipmark_scheduler.lists.tables import Table, heading, read_table

_ADD_HEADING = "Give the column of names the heading 'recipient'."
_OTHER_HEADINGS = frozenset(
    {"name", "full name", "first name", "last name", "email", "e mail", "email addres", "id"}
    | {"customer", "reader", "buyer", "user", "username", "recipient name", "recipient_name"}
)


def read_recipients(path: Path | str) -> list[str]:
    """The names in the list's order, each once. Raises `UsageError` with the row and the cause."""
    with errors_located_in(path := Path(path)):
        table = read_table(path, "recipient")
        if not table.rows:
            raise UsageError("the list names no recipient", "Put one name on each line.")
        column = table.column("recipient") if table.headings else _only_column(table)
        names = []
        for row in table.rows:
            if not (name := recipient_in(row, column)):
                raise RowError(
                    row.number, "the recipient is empty", "Fill it in or remove the row."
                )
            names.append(name)
        if re.fullmatch(r"(grand )?totals?:?", names[-1], re.I):
            cause = f"{quoted(names[-1])} looks like a total, not a recipient"
            raise RowError(table.rows[-1].number, cause, "Remove the row.")
        return list(dict.fromkeys(names))


def recipient_in(row: Row, column: int | None) -> str:
    """A name in one spelling, however its accents and spaces were typed."""
    return re.sub(r"\s", " ", unicodedata.normalize("NFC", row.text(column)))


def _only_column(table: Table) -> int:
    first = table.rows[0]
    column = first.filled[0]
    for row in table.rows:
        if row.filled != [column]:
            cause = "there are several columns, and none has the heading 'recipient'"
            raise RowError(row.number, cause, _ADD_HEADING)
    if _OTHER_HEADINGS.intersection(map(heading, re.split("[,;|]", first.text(column)))):
        cause = f"{quoted(first.text(column))} looks like a heading, not a recipient"
        raise RowError(first.number, cause, _ADD_HEADING)
    return column
