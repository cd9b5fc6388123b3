"""Results on stdout, progress and remarks on stderr. Users' text is only ever shown as text."""

import json
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from sipmark.app.logs import printable

Row = Mapping[str, Any]
Shown = TypeVar("Shown")  # a Row, or a value that has `as_json()`

_COLOURS = {
    "green": ("marked", "traced", "intact", "done", "verified", "sent"),
    "yellow": ("queued", "open", "inconclusive", "unmarked", "rewritten", "cancelled"),
    "red": (
        "refused",
        "failed",
        "error",
        "swapped",
        "stripped",
        "unreadable",
        "missing",
        "altered",
    ),
}
_COLOUR_OF = {status: colour for colour, statuses in _COLOURS.items() for status in statuses}
_PAGE = 1000


def remark(text: object) -> None:
    print(printable(text), file=sys.stderr)


def complain(error: object) -> None:
    remark(f"sipmark: {error}")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def recipient_of(copy: Row) -> str | None:
    """The name, with the other columns of its list."""
    columns = "; ".join(f"{name}: {value}" for name, value in copy.get("columns", {}).items())
    return f"{copy['recipient'] or ''} ({columns})".lstrip() if columns else copy["recipient"]


def minute(iso: str | None) -> str | None:
    """A time from the JSON, as tables show it."""
    return iso and iso[:16].replace("T", " ")


def bound(chance: float) -> str:
    return f"< 1e{math.ceil(math.log10(max(chance, 1e-300)))}"  # rounded up, as in the report


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)


def counted(rows: Iterable[Row], counts: Counter[str]) -> Iterator[Row]:
    for row in rows:
        counts[row["status"]] += 1
        yield row


def show(
    rows: Iterable[Shown],
    as_json: bool,
    headings: Sequence[str],
    lines: Callable[[Shown], Iterable[Sequence[object]]],
) -> None:
    """Print rows as they come, as JSON or as the table lines that `lines` makes of each."""
    if as_json:
        for row in rows:
            print(json.dumps(row, default=lambda value: value.as_json()), flush=True)
    else:
        table(headings, (line for row in rows for line in lines(row)))


def table(headings: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    """Columns that never cut or fold a cell, so that a path or a number can be copied whole."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    console = Console(soft_wrap=True)
    rest = iter(lines)
    while page := [[_cell(value) for value in line] for line in islice(rest, _PAGE)]:
        shown = [at for at in range(len(headings)) if any(line[at] for line in page)]
        page.insert(0, list(headings))
        widths = {at: max(cell_len(line[at]) for line in page) for at in shown[:-1]}
        for line in page:
            text = Text(style="bold" if line is page[0] else "")
            for at in shown:
                is_status = headings[at] in ("Status", "State")
                text.append(line[at], _COLOUR_OF.get(line[at]) if is_status else None)
                text.append(" " * (widths.get(at, 0) + 2 - cell_len(line[at])))
            text.rstrip()
            console.print(text) if console.is_terminal else print(text.plain)


def _cell(value: object) -> str:
    text = "" if value is None else ",".join(value) if isinstance(value, list) else value
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def progress(doing: str, as_json: bool) -> Iterator[Callable[[int, int], None]]:
    """A function to call with how many are done, and of how many. It draws on terminals only."""
    if not sys.stderr.isatty() or (as_json and sys.stdout.isatty()):
        yield lambda done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = "{task.description}", bars.BarColumn(), bars.MofNCompleteColumn()
    with bars.Progress(
        *columns,
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        auto_refresh=False,  # a drawing thread would be in the way of a fork
    ) as bar:
        task, drawn = bar.add_task(doing, total=None), 0.0

        def update(done: int, total: int) -> None:
            nonlocal drawn
            bar.update(task, completed=done, total=total)
            if bar.get_time() - drawn > 0.1:
                drawn = bar.get_time()
                bar.refresh()

        yield update
