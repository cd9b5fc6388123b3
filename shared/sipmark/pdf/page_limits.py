"""Checking an untrusted PDF against the limits before it goes to the renderer, which has none."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from sipmark.errors import RefusedError
from sipmark.pdf.content.reader import ContentReader
from sipmark.pdf.opening import open_pdf
from sipmark.pdf.refusals import OverLimitError

_MOST_OFFENDERS = 4


def pages_over_limit(
    path: Path, pages: Iterable[int], passwords: Sequence[str]
) -> dict[int, OverLimitError]:
    """The pages that are not to be viewed. With more than a few, the whole file is refused."""
    offenders: dict[int, OverLimitError] = {}
    # A damaged file can still name its copy, so the renderer may try it.
    with suppress(RefusedError), open_pdf(path, passwords) as (pdf, _):
        reader, wanted = ContentReader(pdf, path.stat().st_size), set(pages)
        for index, page in enumerate(pdf.pages):
            try:
                if index in wanted and len(offenders) <= _MOST_OFFENDERS:
                    reader.read(page.obj)
            except OverLimitError as error:
                offenders[index] = error
                # The old reader would skip the offending forms as already seen.
                reader = ContentReader(pdf, path.stat().st_size)
    if len(offenders) > _MOST_OFFENDERS:
        raise offenders[min(offenders)]
    return offenders


def check_page_limits(path: Path, pages: Iterable[int], passwords: Sequence[str]) -> None:
    for error in pages_over_limit(path, pages, passwords).values():
        raise error
