"""Which method survives which rewrite, from a single page of each PDF in a folder.

    python -m benchmarks.survival FOLDER

Each title gets one copy by each method alone, among 1,000 copies that never leak. Its page with
the most usable gaps is pulled out, rewritten and traced. Prints a Markdown table.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from sipmark.errors import RefusedError
from sipmark.formats import METHODS
from tests.support.library import Library
from tests.support.rewrites import REWRITES, extract_pages

ROUTES = {"one page pulled out": lambda source, out: source} | REWRITES


def survive(master: Path, methods: list[str]) -> Counter[tuple[str, str]]:
    warnings.simplefilter("ignore")
    counts: Counter[tuple[str, str]] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        library = Library(folder)
        for method in methods:
            try:
                number, copy = library.mark(master, methods=(method,))
            except RefusedError:
                continue
            library.add_innocents(master, 1000 // len(methods))
            counts["tried", method] += 1
            page = int(library.layout(library.copy(number).master).gap_counts.argmax())
            leak = extract_pages(copy, folder / "page.pdf", [page])
            for index, (route, rewrite) in enumerate(ROUTES.items()):
                named = set(library.named(rewrite(leak, folder / f"{method}-{index}.pdf")))
                counts[route, method] += number in named
                counts["wrong", ""] += len(named - {number})
                if number not in named and method != "graph" and "stripped" not in route:
                    print(f"missed {master.name}: {method}, {route}", file=sys.stderr)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+", type=Path, help="PDFs, or folders of them")
    parser.add_argument("--methods", default=",".join(METHODS))
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    methods = options.methods.split(",")
    masters = [f for s in options.sources for f in (sorted(s.glob("*.pdf")) if s.is_dir() else [s])]
    with ProcessPoolExecutor(options.processes) as pool:
        counts = sum(pool.map(survive, masters, [methods] * len(masters)), Counter())
    print("| Rewrite |", " | ".join(f"`{m}` (of {counts['tried', m]})" for m in methods), "|")
    print("|---" * (1 + len(methods)) + "|")
    for route in ROUTES:
        print(f"| {route} |", " | ".join(str(counts[route, method]) for method in methods), "|")
    print(f"\nNamed wrongly: {counts['wrong', '']}")


if __name__ == "__main__":
    main()
