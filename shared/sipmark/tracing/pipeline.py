"""A trace, in five stages. Each gives an immutable result, which is all that the next one sees.

unpack     the found files into pages (`unpacking`, `pages`)
examine    each page: which master it shows, and what the methods read (`examining`, `rendering`)
score      every copy of those masters, to see whose marks are present (`scoring`)
attribute  the marks by the rules (`attribution`), knowing what other masters hold (`inherited`)
report     the verdict, for the whole leak and for each file
"""

import math
import time
from collections.abc import Collection, Container, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sipmark.pdf.open.viewing import view_pdf
from sipmark.tracing.attribution import Attribution, attribute
from sipmark.tracing.catalogue import Catalogue, History, IssuedCopy, newest_layout
from sipmark.tracing.examining import Examiner
from sipmark.tracing.inherited.other_masters import find_inheritance
from sipmark.tracing.pages import ExaminedPage, FoundPage, pages_of
from sipmark.tracing.recognition import MasterPages, MasterThumbnails
from sipmark.tracing.rendering import PageRenderer
from sipmark.tracing.scoring import score_pages, scores_of
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import Lead, PagePlace, PageVerdict, Status, Verdict

# Of the time for rendering, how much more is given to searching later masters. Audits do the rest.
_SEARCH_SHARE = 0.25
# The pages with most gaps, which `holds_mark` reads before it spends a whole trace on a copy.
_AUDITED_PAGES = 4
_NO_PASSWORD = " If the title's master has a password, give it with --password-file."


def trace(
    files: Sequence[Path],
    catalogue: Catalogue,
    *,
    masters: Collection[str] | None = None,
    passwords: Sequence[str] = (),
    render_seconds: float = math.inf,
    history: History | None = None,
    only: Container[PagePlace] | None = None,
) -> Verdict:
    """Name the copies behind one leak, whose files are weighed together.

    `masters` narrows the search for the pages' master. No page is begun that needs rendering once
    `render_seconds` have been spent on such pages. A catalogue of many masters needs its `history`,
    or only its index can say which of them show a page. `only` is for checking a verdict again on
    the pages that it rests on.
    """
    examiner, history = Examiner(catalogue, passwords, masters), history or History()
    with ExitStack() as opened:
        found = _unpack(files, passwords, only, opened)
        thumbnails = MasterThumbnails(opened.enter_context(MasterPages(catalogue, passwords)))
        pages = _examine(found, examiner, thumbnails, render_seconds)
        deadline = time.monotonic() + _SEARCH_SHARE * render_seconds
        scores = score_pages(pages, catalogue)
        inheritance = find_inheritance(scores, catalogue, history, thumbnails, passwords, deadline)
        findings = attribute(scores, inheritance)
        return _report(files, pages, findings, thumbnails)


def _unpack(
    files: Sequence[Path],
    passwords: Sequence[str],
    only: Container[PagePlace] | None,
    opened: ExitStack,
) -> list[FoundPage]:
    found = [opened.enter_context(FoundFile(file, passwords)) for file in dict.fromkeys(files)]
    return [page for file in found for page in pages_of(file) if only is None or page.place in only]


def _examine(
    found: Sequence[FoundPage], examiner: Examiner, thumbnails: MasterThumbnails, seconds: float
) -> list[ExaminedPage]:
    """Live text is quick, so all of it is read. Only rendering has a budget."""
    pages = examiner.read_live(found)
    return PageRenderer(examiner, thumbnails, time.monotonic() + seconds).render(pages)


def _report(
    files: Sequence[Path],
    pages: Sequence[ExaminedPage],
    findings: Attribution,
    thumbnails: MasterThumbnails,
) -> Verdict:
    leads = tuple(_with_advice(lead, thumbnails) for lead in findings.leads)
    findings = replace(findings, leads=leads)
    by_file = {file: _verdict_of_file(file, pages, findings) for file in files}
    return replace(_verdict(pages, findings), files=by_file)


def _with_advice(lead: Lead, thumbnails: MasterThumbnails) -> Lead:
    """A title may have gone unrecognised only because its master did not open."""
    if lead.missing_title and not thumbnails.opens(lead.missing_title):
        return replace(lead, reason=lead.reason + _NO_PASSWORD)
    return lead


def _verdict_of_file(file: Path, pages: Sequence[ExaminedPage], findings: Attribution) -> Verdict:
    matches = [
        replace(match, counted=counted)
        for match in findings.matches
        if (counted := tuple(page for page in match.counted if page.file == file))
    ]
    leads = [
        replace(lead, places=places)
        for lead in findings.leads
        if (places := tuple(place for place in lead.places if place.file == file))
    ]
    own = [page for page in pages if page.place.file == file]
    return _verdict(own, replace(findings, matches=tuple(matches), leads=tuple(leads)))


def _verdict(pages: Sequence[ExaminedPage], findings: Attribution) -> Verdict:
    status: Status = "traced"
    remarks = list(_what_was_left(pages))
    if findings.matches:
        if findings.unsearched:
            remarks.append(
                f"Later masters not yet searched for pictures of these pages: "
                f"{len(findings.unsearched):,}. `sipmark audit` searches those that it can open."
            )
    elif findings.leads:
        status = "inconclusive"
        remarks.insert(0, findings.leads[0].reason)
    elif refusal := next((page.refusal for page in pages if page.refusal), None):
        status, remarks = "error", [refusal]
    else:
        status, reason = _nobody(pages)
        remarks.insert(0, reason)
    summaries = tuple(
        PageVerdict(page.place, page.is_complete, tuple(sorted(page.sighted))) for page in pages
    )
    return Verdict(status, " ".join(remarks) or None, findings.matches, findings.leads, summaries)


def _what_was_left(pages: Sequence[ExaminedPage]) -> Iterator[str]:
    left = [page for page in pages if not page.is_complete]
    if refused := [page.refusal for page in left if page.refusal]:
        yield f"{len(refused):,} of {len(pages):,} pages could not be examined: {refused[0]}"
    if late := len(left) - len(refused):
        yield (
            f"There was no time to examine {late:,} of {len(pages):,} pages. "
            "--render-seconds gives more."
        )


def _nobody(pages: Sequence[ExaminedPage]) -> tuple[Status, str]:
    """For pages on which no mark was found. They are `unmarked` only if one would have been."""
    readings = [reading for page in pages for reading in page.readings]
    pictures = [page for page in pages if page.artwork.is_whole_page]
    mostly_pictures = 2 * len(pictures) > len(pages)
    if any(reading.shows_marks for reading in readings):
        return "inconclusive", (
            "The title is in the catalogue, but no copy fits well enough to be named. More pages, "
            "a page with more running text, or a sharper picture would help."
        )
    if mostly_pictures and readings:
        return "inconclusive", (
            "The title is in the catalogue, but these pages show no mark in a picture. A page with "
            "running text, or the PDF itself, would help."
        )
    if mostly_pictures:
        return "inconclusive", (
            "No page of the catalogue was recognised. If it is one of yours, a sharper picture, or "
            "more of the title, may help."
        )
    if not all(page.is_complete for page in pages):
        return "inconclusive", "No mark was found on the pages that were examined."
    if readings:
        return "unmarked", "The title is in the catalogue, but these pages carry no mark."
    return "unmarked", "No mark was found, and no page of the catalogue."


def holds_mark(
    file: Path, copy: IssuedCopy, catalogue: Catalogue, passwords: Sequence[str] = ()
) -> bool:
    """Whether the mark is there, whatever it would prove. The cheapest reading is tried first."""
    keys = [key for key in catalogue.keys() if key.id == copy.key_id]  # noqa: SIM118
    methods = [copy.format.methods[name] for name in copy.methods]
    with view_pdf(file, passwords, in_memory=True) as document:
        if any(m.has_in_objects(document, key, copy.number) for m in methods for key in keys):
            return True
        tags = (tag for method in methods for tag in method.read_page(document[0], keys))
        if any(tag.number == copy.number for tag in tags):
            return True
    with FoundFile(file, passwords) as found:
        richest = (-newest_layout(catalogue, copy.master).gap_counts).argsort()[:_AUDITED_PAGES]
        sample = [page for page in pages_of(found) if page.place.page in richest]
        pages = Examiner(catalogue, passwords, [copy.master]).read_live(sample)
    readings = [reading for page in pages for reading in page.readings]
    if any(score.passes_any_trial() for score in scores_of(copy, readings, catalogue)):
        return True
    verdict = trace([file], catalogue, masters=[copy.master], passwords=passwords, render_seconds=0)
    return copy.number in [m.number for m in verdict.matches] + [m.number for m in verdict.leads]
