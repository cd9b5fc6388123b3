"""Whether an issued file still carries its own mark."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from sipmark.pdf.viewing import view_pdf
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.trace import trace


def holds_mark(
    file: Path, copy: IssuedCopy, catalogue: Catalogue, passwords: Sequence[str] = ()
) -> bool:
    """Try the cheapest reading first. Only a file that fails it costs a whole trace."""
    keys = [key for key in catalogue.keys() if key.id == copy.key_id]  # noqa: SIM118
    methods = [copy.format.methods[name] for name in copy.methods]
    with view_pdf(file, passwords) as document:
        tags = chain(
            (tag for method in methods for tag in method.read_objects(document, (), keys)),
            (tag for method in methods for tag in method.read_page(document[0], keys)),
        )
        if any(tag.number == copy.number for tag in tags):
            return True
    verdict = trace([file], catalogue, masters=[copy.master], passwords=passwords)
    return any(match.number == copy.number for match in verdict.matches)
