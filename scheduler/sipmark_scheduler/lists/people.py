"""The person in a row, with the rest of that row, and telling people of one name apart."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field

from sipmark_scheduler.lists.cells import ADDRESS, Garbled, Row, RowError, quoted

_MOST_NAMED = 3  # rows or groups in a remark, so that it fits a line


@dataclass(frozen=True)
class Recipient:
    name: str
    identifier: str | None = None
    columns: dict[str, str] = field(default_factory=dict, hash=False)  # by heading; none is empty
    has_namesake: bool = False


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
        for column, cell in enumerate(headings.cells if headings else ()):
            name = one_line(cell if isinstance(cell, str) else cell.shown)
            if not name or name in self._names.values():
                name = f"{name} column {column + 1}".lstrip()
            if column not in used:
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
        return list(self._lost.values())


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
