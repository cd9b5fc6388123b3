"""Measuring an archive's found pages again, with a bound that is charged for their choice.

The signer knows the marks, and could list only the pages that happen to favour an innocent copy.
So every choice that they could have made counts as a further chance to be wrong.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import pikepdf

from sipmark.codec.key import Key
from sipmark.evidence.archive import InvalidEvidenceError
from sipmark.evidence.case import telling_pages
from sipmark.formats import Format
from sipmark.scratch import scratch_folder
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import IssuedCopy, MasterPage, Posting
from sipmark.tracing.pages import pages_of
from sipmark.tracing.pipeline import trace
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import Match, PagePlace, Verdict


class UnprovenError(InvalidEvidenceError):
    """The pages that the archive lists for a copy do not bear out the claim. More of them might."""

    number: int

    @classmethod
    def of(cls, number: int, cause: str, remedy: str = "") -> "UnprovenError":
        error = cls(f"Measured again, {cause}", remedy)
        error.number = number
        return error


class CaseCatalogue:
    """One copy among unrelated ones, and some pages of its master."""

    def __init__(
        self,
        copy: IssuedCopy,
        copies: int,
        key: Key,
        layout: Layout,
        master: Path,
        password: str,
        shown: Collection[int],
    ) -> None:
        """There may be no file at `master`."""
        self.named, self.layout, self._key, self._master = copy, layout, key, master
        self.shown = {MasterPage(copy.master, page) for page in shown}
        self.is_whole = set(shown) >= set(range(len(layout)))
        # The other copies get unrelated marks, so that the bound counts them all again.
        others = (number for number in count(1) if number != copy.number)
        self._numbers = [copy.number, *islice(others, copies - 1)]
        with scratch_folder() as scratch:
            drawn = master if master.exists() else _blank_pages(scratch, len(layout))
            fingerprints, pages = copy.format.fingerprints.load()(layout, drawn, password)
        self._index: dict[int, list[Posting]] = defaultdict(list)
        for fingerprint, page in zip(fingerprints.tolist(), pages.tolist(), strict=True):
            if page in shown:
                self._index[fingerprint].append(Posting(fingerprint, copy.master, page))

    def keys(self) -> Sequence[Key]:
        return [self._key]

    def formats(self) -> Sequence[Format]:
        return [self.named.format]

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        return [row for each in set(fingerprints) for row in self._index.get(each, ())]

    def layouts(self, master: str) -> Mapping[Format, Layout]:
        return {self.named.format: self.layout}

    def master_file(self, master: str) -> Path:
        return self._master

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        return {self.named.key_id: self._numbers}

    def copy(self, number: int) -> IssuedCopy | None:
        return self.named if number == self.named.number else None


def _blank_pages(folder: Path, pages: int) -> Path:
    """For a master that was locked, whose fingerprints then come from its layout alone."""
    with pikepdf.new() as pdf:
        for _ in range(pages):
            del pdf.add_blank_page().Contents
        pdf.save(target := folder / "blank.pdf")
    return target


def page_choices(found: int, chosen: int) -> float:
    """What the bound is multiplied by, if so many of the found pages were chosen with the key.

    Each size of choice k gets the share 1 / k(k + 1) of the allowed chance, and those add up to 1.
    The choices of one size share theirs evenly. To take all pages is no choice.
    """
    if chosen >= found:
        return 1
    return float(min(math.comb(found, chosen) * chosen * (chosen + 1), sys.float_info.max))


class Remeasured(NamedTuple):
    match: Match
    files: set[Path]  # that carry the mark
    is_charged: bool = True  # its bound allows for the choice of pages


def remeasure(
    files: Sequence[Path],
    listed: Collection[PagePlace],
    catalogue: CaseCatalogue,
    passwords: Sequence[str],
    *,
    may_go_uncharged: bool = False,
) -> Remeasured:
    """`may_go_uncharged` is for a signer who did not know of the charge, and listed most pages."""
    copy = catalogue.named

    def measured(
        pages: Collection[PagePlace] | None, choices: float
    ) -> tuple[Match | None, Verdict]:
        verdict = trace(
            files, catalogue, masters=[copy.master], passwords=passwords, only=pages,
            choices=choices,
        )  # fmt: skip
        return next((m for m in verdict.matches if m.number == copy.number), None), verdict

    plain, verdict = measured(listed, 1)
    if plain is None:
        reason = verdict.reason or "" if verdict.status == "error" else ""
        raise UnprovenError.of(
            copy.number, f"the found files do not name copy {copy.number}", reason
        )
    # A page whose master's page was withheld is left out as surely as one that is not listed.
    read = {page.place for page in verdict.pages if catalogue.shown.intersection(page.shows)}
    found, best = _count_pages(files, passwords), None

    def is_as_good(match: Match | None) -> bool:
        return match is not None and match.transferable <= plain.transferable

    # Release 0.2.0 listed all the title's pages, which may cost more than its best page alone.
    for pages in dict.fromkeys(map(frozenset, (read, telling_pages(plain, catalogue.layout)[:1]))):
        choices = page_choices(found, len(pages))
        best = (plain if choices == 1 else measured(pages, choices)[0]) or best
        if is_as_good(best):
            break
    carrying = {page.file for page in plain.counted}
    if not is_as_good(best):
        # All found pages against the whole master leave the signer nothing to choose.
        if catalogue.is_whole and (whole := measured(None, 1)[0]):
            return Remeasured(whole, {page.file for page in whole.counted})
        if may_go_uncharged and 2 * len(read) >= found:
            return Remeasured(plain, carrying, is_charged=False)
    if best:
        return Remeasured(best, carrying)
    raise UnprovenError.of(
        copy.number,
        f"the {len(read):,} of {found:,} pages that the signer chose could fit copy "
        f"{copy.number} by chance",
        "" if catalogue.is_whole else "With --master, all of them are measured.",
    )


def _count_pages(files: Iterable[Path], passwords: Sequence[str]) -> int:
    total = 0
    for file in files:
        with FoundFile(file, passwords) as found:
            total += sum(1 for _ in pages_of(found))
    return total
