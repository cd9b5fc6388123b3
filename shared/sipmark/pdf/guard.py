"""Holding a stranger's PDF to the limits before a viewer, which has none, is let loose on it."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from sipmark.errors import RefusedError
from sipmark.pdf.content.reader import ContentReader
from sipmark.pdf.opening import open_pdf
from sipmark.pdf.screening import OverLimitError


def guard_pages(path: Path, pages: Iterable[int], passwords: Sequence[str]) -> None:
    try:
        with open_pdf(path, passwords) as (pdf, _):
            reader, wanted = ContentReader(path.stat().st_size), set(pages)
            for index, page in enumerate(pdf.pages):
                if index in wanted:
                    reader.read(page.obj)
    except OverLimitError:
        raise
    except RefusedError:
        # A torn file can still name its copy, so the viewer gets its try.
        return
