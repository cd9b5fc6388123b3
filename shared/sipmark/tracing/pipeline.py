"""A trace, in five stages. Each gives an immutable result, which is all that the next one sees.

unpack     the found files into pages (`unpacking`, `pages`)
examine    each page: which master it shows, and what the methods read (`examining`, `rendering`,
           and `bound_marks` for the pages that a tag points to)
score      every copy of those masters, to see whose marks are present (`scoring`)
attribute  the marks by the rules (`attribution`), knowing what other masters hold (`inherited`)
report     the verdict and the `titles` shown, for the whole leak and for each file
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Container, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sipmark.records import FoundAs
from sipmark.tracing.attribution import Attribution, attribute
from sipmark.tracing.bound_marks import find_hidden_repeats, find_room, read_bound_marks
from sipmark.tracing.catalogue import Catalogue, History
from sipmark.tracing.examining import Examiner
from sipmark.tracing.inherited.other_masters import find_inheritance
from sipmark.tracing.pages import ExaminedPage, FoundPage, pages_of
from sipmark.tracing.recognition import FEW_WORDS, MasterPages, MasterThumbnails
from sipmark.tracing.rendering import PageRenderer
from sipmark.tracing.scoring import score_pages
from sipmark.tracing.titles import joined, titles_shown
from sipmark.tracing.unpacking import FoundFile
from sipmark.tracing.verdict import PagePlace, PageVerdict, ShownMaster, Status, Unread, Verdict

# Of the time for rendering, how much more is given to searching later masters. Audits do the rest.
_SEARCH_SHARE = 0.25
# A page may be a lost layout's if it shares this many fingerprints. One or two are often chance.
_TELLING_HITS = 3
_MOST_NAMED = 5  # in a verdict's reason. Its `unread` has them all.
_INSIDE = " No recipient was given that, so look among those who hold the master."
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
    choices: float = 1,
) -> Verdict:
    """Name the copies behind one leak, whose files are weighed together.

    `masters` narrows the search for the pages' master. No page is begun that needs rendering once
    `render_seconds` have been spent on such pages. A catalogue of many masters needs its `history`,
    or only its index can say which of them show a page. `only` is for checking a verdict again on
    the pages that it rests on, and `choices` is in how many ways those could have been chosen.
    """
    examiner, history = Examiner(catalogue, passwords, masters), history or History()
    with ExitStack() as opened:
        found, unread = _unpack(files, passwords, only, opened)
        thumbnails = MasterThumbnails(opened.enter_context(MasterPages(catalogue, passwords)))
        pages = _examine(found, examiner, thumbnails, render_seconds)
        deadline = time.monotonic() + _SEARCH_SHARE * render_seconds
        scores = score_pages(pages, catalogue, choices)
        inheritance = find_inheritance(scores, catalogue, history, thumbnails, passwords, deadline)
        room = find_room(scores, catalogue, thumbnails)
        findings = attribute(scores, inheritance, room, find_hidden_repeats(scores, thumbnails))
        findings = _with_advice(findings, thumbnails)
        return _report(files, pages, unread, findings, catalogue, history)


def _unpack(
    files: Sequence[Path],
    passwords: Sequence[str],
    only: Container[PagePlace] | None,
    opened: ExitStack,
) -> tuple[list[FoundPage], list[Unread]]:
    found = [opened.enter_context(FoundFile(file, passwords)) for file in dict.fromkeys(files)]
    pages = [p for file in found for p in pages_of(file) if only is None or p.place in only]
    return pages, [each for file in found for each in file.unread]


def _examine(
    found: Sequence[FoundPage], examiner: Examiner, thumbnails: MasterThumbnails, seconds: float
) -> list[ExaminedPage]:
    """Live text is quick, so all of it is read. Only rendering has a budget."""
    pages = examiner.read_live(found)
    deadline = time.monotonic() + seconds
    pages = PageRenderer(examiner, thumbnails, deadline).render(pages)
    return read_bound_marks(pages, examiner.catalogue, thumbnails, examiner.passwords, deadline)


def _with_advice(findings: Attribution, thumbnails: MasterThumbnails) -> Attribution:
    """A title may have gone unrecognised only because its master did not open."""
    leads = (
        replace(lead, reason=lead.reason + _NO_PASSWORD)
        if lead.missing_title and not thumbnails.opens(lead.missing_title)
        else lead
        for lead in findings.leads
    )
    return replace(findings, leads=tuple(leads))


def _report(
    files: Sequence[Path],
    pages: Sequence[ExaminedPage],
    unread: Sequence[Unread],
    findings: Attribution,
    catalogue: Catalogue,
    history: History,
) -> Verdict:
    by_file = {}
    for file in files:
        own, found = [page for page in pages if page.place.file == file], _in_file(findings, file)
        titles = titles_shown(own, found.matches, found.leads, catalogue, history)
        left = [each for each in unread if each.file == file]
        by_file[file] = _verdict(own, left, found, titles, history)
    titles = joined(title for verdict in by_file.values() for title in verdict.titles)
    return replace(_verdict(pages, unread, findings, titles, history), files=by_file)


def _in_file(findings: Attribution, file: Path) -> Attribution:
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
    return replace(findings, matches=tuple(matches), leads=tuple(leads))


def _verdict(
    pages: Sequence[ExaminedPage],
    unread: Sequence[Unread],
    findings: Attribution,
    titles: tuple[ShownMaster, ...],
    history: History,
) -> Verdict:
    status: Status = "traced"
    lost_layouts, lost_keys = history.lost_layouts(_likely_masters(pages)), history.lost_keys()
    remarks = [*_what_was_not_read(unread), *_what_was_left(pages), *lost_layouts, *lost_keys]
    if findings.matches:
        if findings.unsearched:
            remarks.append(
                f"Later masters not yet searched for pictures of these pages: "
                f"{len(findings.unsearched):,}. `sipmark audit` searches those that it can open."
            )
    elif findings.leads:
        status = "inconclusive"
        remarks.insert(0, findings.leads[0].reason)
    elif pages and all(page.refusal for page in pages):
        status = "error"
        is_about_all = len({page.place.file for page in pages}) == 1
        if is_about_all and not any(each.member for each in unread):
            remarks = [str(pages[0].refusal)]
        else:
            remarks.insert(0, "The found file holds no PDF or picture that can be read.")
    elif lost_layouts or (lost_keys and any(t.found_as != FoundAs.MASTER for t in titles)):
        status = "inconclusive"
        remarks.insert(0, "No copy was named, but not all of them could be tried.")
    else:
        status, reason = _nobody(pages, titles, has_unread=bool(unread))
        remarks.insert(0, reason)
    summaries = tuple(
        PageVerdict(page.place, page.is_complete, tuple(sorted(page.sighted))) for page in pages
    )
    reason = " ".join(remarks)
    matches, leads = findings.matches, findings.leads
    return Verdict(
        status, reason or None, matches, leads, summaries, titles=titles, unread=tuple(unread)
    )


def _likely_masters(pages: Sequence[ExaminedPage]) -> set[str]:
    """By their tags and by the index alone, neither of which needs a layout."""
    hits = (entry for page in pages for entry in page.index_hits.items())
    tagged = {tag.master for page in pages for tag in page.tags if tag.master}
    return tagged | {shown.master for shown, count in hits if count >= _TELLING_HITS}


def _what_was_not_read(unread: Sequence[Unread]) -> Iterator[str]:
    by_reason = defaultdict(list)
    for each in unread:
        by_reason[each.reason].append(each.name)
    for reason, names in by_reason.items():
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        yield f"Not read: {', '.join(names[:_MOST_NAMED])}{more}. {reason}"


def _what_was_left(pages: Sequence[ExaminedPage]) -> Iterator[str]:
    left = [page for page in pages if not page.is_complete and not page.part.refusal]
    if refused := [page for page in left if page.refusal]:
        cause = refused[0].refusal
        yield f"{len(refused):,} of {len(pages):,} pages could not be examined: {cause}"
    if late := len(left) - len(refused):
        yield (
            f"There was no time to examine {late:,} of {len(pages):,} pages. "
            "--render-seconds gives more."
        )


def _nobody(
    pages: Sequence[ExaminedPage], titles: Sequence[ShownMaster], *, has_unread: bool
) -> tuple[Status, str]:
    """For pages on which no mark was found. They are `unmarked` only if one would have been."""
    is_whole = not has_unread and all(page.is_complete for page in pages)
    is_read: Status = "unmarked" if is_whole else "inconclusive"
    of_masters = {place for t in titles if t.found_as == FoundAs.MASTER for place in t.places}
    others = [page for page in pages if page.place not in of_masters and not page.refusal]
    shown = {title.master for title in titles}
    may_be_marked = any(
        reading.shows_marks
        and (
            reading.placement.master in shown
            or reading.placement.master_page in page.recognised
            or (reading.is_of_picture and len(reading.measurement.cells) >= FEW_WORDS)
        )
        for page in others
        for reading in page.readings
    )
    mostly_pictures = 2 * sum(page.artwork.is_whole_page for page in others) > len(others)
    if may_be_marked and titles:
        return "inconclusive", (
            "The title is in the catalogue, but no copy fits well enough to be named. More pages, "
            "a page with more running text, or a sharper picture would help."
        )
    if mostly_pictures and titles:
        return "inconclusive", (
            "The title is in the catalogue, but these pages show no mark in a picture. A page with "
            "running text, or the PDF itself, would help."
        )
    if mostly_pictures or may_be_marked:
        return "inconclusive", (
            "No page of the catalogue was recognised. If it is one of yours, a sharper picture, or "
            "more of the title, may help."
        )
    if of_masters:
        return (
            is_read,
            "The title is in the catalogue, and this is its master's own file." + _INSIDE,
        )
    if is_read == "inconclusive":
        return is_read, "No mark was found on the pages that were examined."
    if titles:
        return is_read, "The title is in the catalogue, but these pages carry no mark."
    return is_read, "No mark was found, and no title of the catalogue."
