"""Tracing: examine every page, weigh what was read, and give the verdict."""

import math
import time
from collections.abc import Collection, Container, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sipmark.pdf.open.viewing import view_pdf
from sipmark.tracing.attribution import Findings, name_copies
from sipmark.tracing.catalogue import Catalogue, IssuedCopy, newest_layout
from sipmark.tracing.examining import Examiner
from sipmark.tracing.history import History
from sipmark.tracing.inheritance import Inheritance
from sipmark.tracing.judging import presence_of
from sipmark.tracing.pages import FoundPage, pages_of
from sipmark.tracing.pictures.masters import MasterPages
from sipmark.tracing.recognition import MasterLooks
from sipmark.tracing.rendering_pages import PageRenderer
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import PagePlace, PageVerdict, Status, Verdict

# Of the time for rendering, how much more is given to searching later masters.
_SEARCH_SHARE = 0.25
_AUDITED_PAGES = 4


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
        found = [opened.enter_context(FoundFile(file, passwords)) for file in dict.fromkeys(files)]
        pages = [page for file in found for page in pages_of(file)]
        pages = [page for page in pages if only is None or page.place in only]
        looks = MasterLooks(opened.enter_context(MasterPages(catalogue, passwords)))
        examiner.read_live(pages)
        PageRenderer(examiner, looks, time.monotonic() + render_seconds).render(pages)
        deadline = time.monotonic() + _SEARCH_SHARE * render_seconds
        findings = name_copies(
            pages,
            catalogue,
            lambda copy: Inheritance(copy, examiner, looks, history, deadline),
            looks.opens,
        )
    by_file = {file.path: _verdict_of_file(file, pages, findings) for file in found}
    return replace(_verdict(pages, findings), files=by_file)


def _verdict_of_file(file: FoundFile, pages: Sequence[FoundPage], findings: Findings) -> Verdict:
    matches = [
        replace(match, counted=counted)
        for match in findings.matches
        if (counted := tuple(page for page in match.counted if page.file == file.path))
    ]
    leads = [
        replace(lead, places=places)
        for lead in findings.leads
        if (places := tuple(place for place in lead.places if place.file == file.path))
    ]
    own = [page for page in pages if page.file is file]
    return _verdict(own, replace(findings, matches=matches, leads=leads))


def _verdict(pages: Sequence[FoundPage], findings: Findings) -> Verdict:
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
        PageVerdict(page.place, page.examined, tuple(sorted(page.sighted))) for page in pages
    )
    matches, leads = tuple(findings.matches), tuple(findings.leads)
    return Verdict(status, " ".join(remarks) or None, matches, leads, summaries)


def _what_was_left(pages: Sequence[FoundPage]) -> Iterator[str]:
    left = [page for page in pages if not page.examined]
    if refused := [page.refusal for page in left if page.refusal]:
        yield f"{len(refused):,} of {len(pages):,} pages could not be examined: {refused[0]}"
    if late := len(left) - len(refused):
        yield (
            f"There was no time to examine {late:,} of {len(pages):,} pages. "
            "--render-seconds gives more."
        )


def _nobody(pages: Sequence[FoundPage]) -> tuple[Status, str]:
    """For pages on which no mark was found. They are `unmarked` only if one would have been."""
    readings = [reading for page in pages for reading in page.readings]
    pictures = [page for page in pages if page.is_picture]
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
    if not all(page.examined for page in pages):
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
        pages = [page for page in pages_of(found) if page.place.page in richest]
        Examiner(catalogue, passwords, [copy.master]).read_live(pages)
    readings = [reading for page in pages for reading in page.readings]
    if any(presence.passes_any_trial() for presence in presence_of(copy, readings, catalogue)):
        return True
    verdict = trace([file], catalogue, masters=[copy.master], passwords=passwords, render_seconds=0)
    return copy.number in [m.number for m in verdict.matches] + [m.number for m in verdict.leads]
