"""The survey of a master, from start to end: its live text, its pages with few gaps, its images."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymupdf
from pikepdf import Pdf

from sipmark.arrays import Bools
from sipmark.pdf.open.viewing import covered_share, upright, view_pdf
from sipmark.survey.images import survey_images
from sipmark.survey.layout import Layout
from sipmark.survey.page_images import ENOUGH_GAPS
from sipmark.survey.rules import SurveyRules
from sipmark.survey.stored import StoredPages
from sipmark.survey.text import Survey, survey_text
from sipmark.survey.tints import shared_tints

_MOST_POOR_PAGES = 2 / 3  # a title with a larger share of pages short of gaps is not prose
_SCANNED = 0.8  # the share of a page without words that images cover, if it is a scan


@contextmanager
def surveyed(
    pdf: Pdf, master: Path, password: str, rules: SurveyRules, stored: Layout | None = None
) -> Iterator[tuple[Survey, pymupdf.Document]]:
    """The survey of `master`, which is open as `pdf`, and the viewer's document that it used.

    The text is read first, since that refuses a file over the limits before the viewer sees it.
    If a layout is `stored`, the survey has that one.
    """
    file_bytes = master.stat().st_size
    survey = survey_text(pdf, file_bytes, rules, stored)
    with view_pdf(master, [password]) as view:
        few_gaps = _few_gaps(survey, view) if stored is None else stored.few_gaps
        survey = replace(survey, layout=replace(survey.layout, few_gaps=few_gaps))
        if rules.page_images:
            survey = survey_images(survey, pdf, view, file_bytes, rules, stored)
        if rules.page_tints and stored is None:
            tints = shared_tints(survey.layout, view)
            survey = replace(survey, layout=replace(survey.layout, tints=tints))
        yield survey if stored is None else _numbered_as(stored, survey), view


def _numbered_as(stored: Layout, survey: Survey) -> Survey:
    """A stored gap that was not found again has no room, so the words of its run stay."""
    pages = StoredPages.of(stored)
    number = pages.numbers_of(StoredPages.of(survey.layout))
    found = number >= 0
    room, em = np.zeros(stored.gap_count), pages.gap_em.astype(float)
    room[number[found]], em[number[found]] = survey.gap_room[found], survey.gap_em[found]
    number = np.append(number, -1)
    streams = [replace(each, slots=each.slots.renumbered(number)) for each in survey.streams]
    for scan in survey.images.scans:
        scan.gap_before[:] = number[scan.gap_before]
    return replace(survey, layout=stored, gap_room=room, gap_em=em, streams=streams)


def _few_gaps(survey: Survey, view: pymupdf.Document) -> Bools:
    """In a title that is mostly without gaps, all such pages. In prose, only scanned ones.

    So the title page, the figures and the cover of an ordinary book get no tint.
    """
    poor, word_counts = survey.shown_gaps < ENOUGH_GAPS, survey.layout.word_counts
    poor[view.page_count :] = False
    chosen = np.zeros(len(poor), bool)
    if poor.mean() > _MOST_POOR_PAGES:
        for index in poor.nonzero()[0].tolist():
            chosen[index] = word_counts[index] or bool(view[index].get_bboxlog())
    else:
        for index in (poor & (word_counts == 0))[1:-1].nonzero()[0].tolist():
            chosen[index + 1] = covered_share(upright(view, index + 1), "image") > _SCANNED
    return chosen
