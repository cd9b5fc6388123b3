"""Whether an issued file still carries its own mark."""

from collections.abc import Sequence
from pathlib import Path

from sipmark.methods import graph, grid
from sipmark.pdf.viewing import view_pdf
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.trace import trace


def holds_mark(
    file: Path, copy: IssuedCopy, catalogue: Catalogue, passwords: Sequence[str] = ()
) -> bool:
    """Try the cheapest reading first. Only a file that fails it costs a whole trace."""
    keys = [key for key in catalogue.keys() if key.id == copy.key_id]  # noqa: SIM118
    with view_pdf(file, passwords) as document:
        if "graph" in copy.methods:
            found = {graph.read(document, heads, keys) for heads in graph.heads_of_tree(document)}
        else:
            found = set(grid.read(document[0], keys)) if "grid" in copy.methods else set()
    if any((key, copy.number) in found for key in keys):
        return True
    verdict = trace([file], catalogue, masters=[copy.master], passwords=passwords)
    return any(match.number == copy.number for match in verdict.matches)
