"""A publisher's weekly routine: the first week, and then one with ten changes.

    python -m benchmarks.catalogue [TITLES]

Each week is `titles add --list` and `mark --all-titles --only-new` for two retailers, who take
their files away. Titles have one page. Prints a Markdown table, and exits with 1 if the second
week takes more than a twentieth of the first. That needs a few thousand titles, as starting the
two commands takes the same time at any size.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.bench import Bench
from sipmark import isbn
from tests.support.commands import COMMAND
from tests.support.pdfs import prose_pdf

_CORRECTED, _NEW, _RENAMED = 4, 3, 3
_MOST_SHARE = 1 / 20


def isbn_of(title: int) -> str:
    return next(filter(isbn.is_valid, (f"978{title:09d}{digit}" for digit in range(10))))


def week(bench: Bench, name: str, files: dict[int, Path], new: int) -> float:
    listed = bench.scratch / "titles.csv"
    rows = (f"{file},{isbn_of(title)},Title {title}" for title, file in files.items())
    listed.write_text("\n".join(["source,isbn,title", *rows]))
    adding = bench.time(*COMMAND, "titles", "add", "--list", listed, "--json")
    options = "--all-titles", "--only-new", "--name", "{recipient}/{isbn}.pdf", "--json"
    marking = bench.time(*COMMAND, "mark", "--to", "a", "--to", "b", "--out", bench.out, *options)
    made = [json.loads(line) for line in (bench.scratch / "stdout").read_text().splitlines()]
    if not len(bench.copies()) == sum(copy["new"] for copy in made) == 2 * new:
        sys.exit(f"{name}: {len(made)} copies were delivered, and not {2 * new}")
    shutil.rmtree(bench.out)
    print(f"| {name} | {2 * new:,} | {adding:.1f} | {marking:.1f} |", flush=True)
    return adding + marking


def main(count: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "titles")
        files = {title: prose_pdf(folder / f"{title}.pdf", 1, title) for title in range(count)}
        bench = Bench(Path(scratch), [], Path(), rounds=1)
        print("| Week | Copies | `titles add`, s | `mark`, s |\n|---|---|---|---|")
        first = week(bench, f"The first, of {count:,} titles", files, count)
        for title in (*range(_CORRECTED), *range(count, count + _NEW)):
            files[title] = prose_pdf(folder / f"{title}_v2.pdf", 1, 2 * count + title)
        for title in range(_CORRECTED, _CORRECTED + _RENAMED):
            files[title] = files[title].rename(folder / f"{title}_final.pdf")
        second = week(bench, "With ten changes", files, _CORRECTED + _NEW)
    print(f"\nThe second week takes 1/{first / second:.1f} of the first.")
    sys.exit(second > first * _MOST_SHARE)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000)
