"""Checking an untrusted PDF against the limits before it goes to the renderer, which has none."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from sipmark.errors import RefusedError
from sipmark.pdf.content.reader import ContentReader
from sipmark.pdf.open.opening import open_pdf
from sipmark.pdf.open.refusals import OverLimitError
from sipmark.pdf.words import Words
from sipmark.survey.any_script import script_words

_MOST_OFFENDERS = 4  # pages; each costs up to a whole limit to find
_BATCH_BYTES = 256 << 10  # of content that is read at once, as in format 2's survey


def checked_words(
    path: Path, pages: Collection[int], passwords: Sequence[str]
) -> tuple[dict[int, Words], dict[int, OverLimitError]]:
    """The visible words of each page that was read, in user space, and `pages_over_limit`.

    Checking a page means reading all its content, so the words cost little more.
    """
    found: dict[int, Words] = {}
    try:
        with open_pdf(path, passwords) as (pdf, _):
            own = {index: page.obj for index, page in enumerate(pdf.pages) if index in pages}
            reader, indexes = ContentReader(pdf, path.stat().st_size, any_script=True), iter(own)
            for batch in reader.batches(own.values(), _BATCH_BYTES):
                geometry = script_words(batch.texts).geometry
                bounds = geometry.page.searchsorted(range(len(batch.open_saves) + 1))
                for first, beyond in pairwise(bounds):
                    found[next(indexes)] = geometry.words[first:beyond]
    except RefusedError:
        return {}, pages_over_limit(path, pages, passwords)
    return found, {}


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
