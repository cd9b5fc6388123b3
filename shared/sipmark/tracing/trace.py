"""Tracing: read what is cheap first, and go deeper only while nobody is named."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from sipmark.errors import RefusedError
from sipmark.imaging.loading import is_picture
from sipmark.pdf.page_limits import pages_over_limit
from sipmark.pdf.viewing import view_pdf
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.found_pdf import FoundPdf, Search
from sipmark.tracing.judging import Observations, judge
from sipmark.tracing.verdict import Match, Verdict

# Pages of each PDF: read at first, and rendered in the first and in the last resort.
_SAMPLE = 48
_FIRST_RENDERS, _MOST_RENDERS = 3, 16


def trace(
    files: Sequence[Path],
    catalogue: Catalogue,
    *,
    masters: Collection[str] | None = None,
    passwords: Sequence[str] = (),
) -> Verdict:
    """Name the copies behind one leak, whose PDFs or pictures are weighed together.

    `masters` narrows the search for the pages' master.
    """
    search, seen = Search(catalogue, masters, passwords), Observations()
    try:
        matches = _matches(files, search, seen)
    except RefusedError as error:
        return Verdict("error", str(error))
    inherited = _inherited(matches, search)
    named = tuple(match for match in matches if match.number not in inherited)
    return Verdict("traced", None, named) if named else _nobody(seen)


def _matches(files: Sequence[Path], search: Search, seen: Observations) -> list[Match]:
    with ExitStack() as opened:
        pdfs = {}
        for file in files:
            if is_picture(file):
                _read_pictures(file, search, seen)
            else:
                document = opened.enter_context(view_pdf(file, search.passwords))
                pdfs[file] = FoundPdf(file, document, search, seen)
        return _deepen(pdfs, search, seen) if pdfs else judge(seen, search.catalogue)


def _inherited(matches: list[Match], search: Search) -> set[int]:
    """Marks that a master had before it was marked, because it was made from an issued copy.

    They are in every copy of that master, so they say nothing against their own recipient.
    """
    titles = {match.master for match in matches}
    found: set[int] = set()
    for master in titles if len(titles) > 1 else ():
        with suppress(RefusedError):
            others = replace(search, masters=titles - {master})
            file = search.catalogue.master_file(master)
            found |= {match.number for match in _matches([file], others, Observations())}
    return found


def _read_pictures(file: Path, search: Search, seen: Observations) -> None:
    # OpenCV is slow to load, and most found PDFs never need it.
    from sipmark.imaging.loading import load_pictures
    from sipmark.tracing.pictures.reading import read_picture

    seen.pictured.add(file)
    for index, picture in enumerate(load_pictures(file)):
        seen.readings += read_picture(
            picture, search.catalogue, file=file, found_page=index,
            masters=search.masters, passwords=search.passwords,
        )  # fmt: skip


def _deepen(pdfs: dict[Path, FoundPdf], search: Search, seen: Observations) -> list[Match]:
    matches: list[Match] = []
    for stage, all_pages_read in enumerate(_stages(pdfs, search, seen), 1):
        matches = judge(seen, search.catalogue, share=2.0**-stage)
        # A sample that names two may hide a third.
        if len(matches) == 1 or (matches and all_pages_read):
            break
    return matches


def _stages(pdfs: dict[Path, FoundPdf], search: Search, seen: Observations) -> Iterator[bool]:
    """Read more with each step, and tell whether all pages have been read."""
    rest = {}
    for file, pdf in pdfs.items():
        sample, rest[file] = spread(range(pdf.pages), _SAMPLE)
        _read_pages(file, pdf, sample, search, seen)
        pdf.read_objects()
    if any(rest.values()):
        yield False
        for file, pdf in pdfs.items():
            _read_pages(file, pdf, rest[file], search, seen)
    yield True
    for count in (_FIRST_RENDERS, _MOST_RENDERS - _FIRST_RENDERS):
        if not any(pdf.pictorial for pdf in pdfs.values()):
            return
        for pdf in pdfs.values():
            chosen, pdf.pictorial = spread(sorted(pdf.pictorial), count)
            for index in chosen:
                pdf.read_pixels(index)
        yield True


def _read_pages(
    file: Path, pdf: FoundPdf, pages: list[int], search: Search, seen: Observations
) -> None:
    """A page past the limits is passed over, or adding one would be a way to escape."""
    offenders = pages_over_limit(file, pages, search.passwords)
    seen.refusals += map(str, offenders.values())
    for index in pages:
        if index not in offenders:
            pdf.read_page(index)


def spread(pages: Sequence[int], count: int) -> tuple[list[int], list[int]]:
    """Up to `count` pages from all over, and the others.

    Steps of the golden ratio never fall in with pages that were taken from copies in turn.
    """
    order = (np.arange(1, len(pages) + 1) * 0.6180339887 % 1).argsort()
    return sorted(pages[at] for at in order[:count]), sorted(pages[at] for at in order[count:])


def _nobody(seen: Observations) -> Verdict:
    if seen.refusals:
        return Verdict("error", seen.refusals[0])
    if seen.tags:
        number = min(tag.number for _, tag in seen.tags)
        return Verdict(
            "inconclusive",
            f"The file carries number {number} under one of your keys, but the ledger has no such "
            "copy. Restore the ledger that issued it.",
        )
    if any(reading.shows_marks for reading in seen.readings):
        return Verdict(
            "inconclusive",
            "The title is in the catalogue, but no copy fits well enough to be named. More pages, "
            "a page with more running text, or a sharper picture would help.",
        )
    if seen.pictured and seen.readings:
        return Verdict(
            "inconclusive",
            "The title is in the catalogue, but this page shows no mark in a picture. A page with "
            "running text, or the PDF itself, would help.",
        )
    if seen.pictured:
        return Verdict(
            "inconclusive",
            "No page of the catalogue was recognised. A sharper picture with more of the page, or "
            "--source to name the master, would help.",
        )
    if seen.readings:
        return Verdict("unmarked", "The title is in the catalogue, but these pages carry no mark.")
    return Verdict("unmarked", "No mark was found, and no page of the catalogue.")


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
