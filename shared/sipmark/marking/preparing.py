"""From a master to its stencil, the work that all its copies share; and the preview of a stamp."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymupdf
from pikepdf import Pdf

from sipmark.arrays import Ints
from sipmark.errors import RefusedError
from sipmark.marking.stencil import MarkPolicy, Notes, Stencil, append_notes
from sipmark.methods.method import SAMPLE_KEY, SAMPLE_NUMBER, CannotCarryError, OpenMaster, Plan
from sipmark.pdf.open.opening import is_dynamic_form, is_signed, open_pdf, signed_refusal, title_of
from sipmark.pdf.open.viewing import view_pdf
from sipmark.pdf.write.conformance import allowance
from sipmark.pdf.write.naming import Names
from sipmark.pdf.write.rewriting import Original, rewrite
from sipmark.pdf.write.template import TemplateBuilder
from sipmark.scratch import scratch_folder
from sipmark.stamping.drawing import Pages
from sipmark.stamping.line import typeset
from sipmark.stamping.wording import ALL_PAGES, chosen_pages
from sipmark.survey.layout import Layout
from sipmark.survey.master import surveyed

_SHAPES_THE_STAMP = {"/Type", "/Pages", "/OCProperties", "/AcroForm", "/Metadata", "/OutputIntents"}
_PREVIEW_PIXELS = 1400  # along the longer side: enough to read small type on a screen


@dataclass(frozen=True)
class Prepared:
    """What the ledger and the store keep of a master, so that its copies can be traced."""

    layout: Layout
    fingerprints: tuple[Ints, Ints]  # and the page of each
    title: str | None
    pages: int


class _Written(NamedTuple):
    notes: Notes
    layout: Layout
    title: str | None
    password: str


def prepare(
    master: Path, stencil: Path, policy: MarkPolicy, stored: Layout | None = None
) -> Prepared:
    """Write the master's stencil, or refuse the master. Once its layout is `stored`, pass that."""
    if policy.stamp_pages:
        with scratch_folder() as folder:
            prepared = prepare(master, Path(folder, "plain"), policy.without_stamp(), stored)
            with Stencil.open(Path(folder, "plain"), policy) as plain:
                plain.write_stamped(master, stencil, policy)
        return prepared
    write = partial(_write_template, master, stencil, policy, stored)
    done = rewrite(master, stencil, policy.passwords, write)
    notes, layout, title, password = done.result
    append_notes(stencil, replace(notes, remarks=done.remarks + notes.remarks))
    fingerprints = policy.format.fingerprints.load()(layout, master, password)
    return Prepared(layout, fingerprints, title, notes.pages)


def preview(master: Path, stamp: str, policy: MarkPolicy) -> bytes:
    """The first page that gets the stamp, as PNG. It is made as a copy of that page alone."""
    line = typeset(stamp)
    with scratch_folder() as folder:
        page, stencil_file, copy = (Path(folder, name) for name in ("page", "stencil", "copy"))
        with open_pdf(master, policy.passwords) as (pdf, _):
            first = chosen_pages(policy.stamp_pages or ALL_PAGES, len(pdf.pages))[0]
            del pdf.pages[first + 1 :], pdf.pages[:first]
            for name in set(pdf.Root.keys()) - _SHAPES_THE_STAMP:
                del pdf.Root[name]  # or it would keep the other pages in the file
            pdf.save(page)
        policy = replace(policy, stamp_pages=ALL_PAGES, break_signatures=True, keep_images=True)
        policy = replace(policy, stamp_font_blocks=line.font_blocks)
        prepare(page, stencil_file, policy)
        with Stencil.open(stencil_file, policy) as stencil:
            stencil.write_copy(SAMPLE_KEY, SAMPLE_NUMBER, copy, line)
        with view_pdf(copy) as view:
            zoom = _PREVIEW_PIXELS / max(view[0].rect.width, view[0].rect.height)
            picture: bytes = view[0].get_pixmap(matrix=pymupdf.Matrix(zoom, zoom)).tobytes("png")
    return picture


def _write_template(
    master: Path, stencil: Path, policy: MarkPolicy, stored: Layout | None, original: Original
) -> _Written:
    pdf, password = original.pdf, original.password
    if (signed := is_signed(pdf)) and not policy.break_signatures:
        raise signed_refusal()
    _refuse_wrappers(pdf)
    with surveyed(pdf, master, password, policy.format.survey_rules, stored) as (survey, view):
        with master.open("rb") as file:
            sha256 = hashlib.file_digest(file, "sha256").hexdigest()
        holes = TemplateBuilder(pdf, sha256, stencil.parent)
        keep_images = policy.keep_images or not allowance(pdf).changed_images
        names = Names(pdf, sha256)
        opened = OpenMaster(sha256, pdf, survey, view, holes, names, keep_images)
        plans = _install(opened, policy)
        opened.remarks.extend(_remarks_on_images(opened, policy))
    saved = holes.save(stencil, original.linearized)
    for_stamps = Pages(
        np.array([survey.layout.page(index).box for index in range(len(survey.layout))], float),
        np.array([-1 if count is None else count for count in survey.open_saves]),
        np.array(names.new("/XObject")),
    )
    facts = sha256, len(survey.layout), signed, pdf.is_encrypted, original.linearized
    plain = set(survey.images.pages) - set(survey.images.marked_pages)
    left = {"images": sorted(plain), "tints": sorted(opened.untinted)}
    notes = Notes(saved, plans, opened.remarks, for_stamps, *facts, left)
    # What a password hides stays out of the ledger.
    return _Written(notes, survey.layout, None if password else title_of(pdf), password)


def _remarks_on_images(master: OpenMaster, policy: MarkPolicy) -> list[str]:
    if policy.keep_images:
        return []
    if master.keep_images:
        return replace(master.survey.images, obstacles={}).remarks(
            "a PDF/X file keeps them as they are"
        )
    if policy.methods:
        return master.survey.images.remarks("the chosen methods find too little room in them")
    return master.survey.images.remarks("too few words were found in them")


def _refuse_wrappers(pdf: Pdf) -> None:
    """In these files, the pages are only a cover for what the recipient reads."""
    if "/Collection" in pdf.Root:
        cause = "The file is a portfolio, whose documents would go out unmarked"
        raise RefusedError(cause, "Mark its documents one by one.")
    if is_dynamic_form(pdf):
        cause = "The file is a dynamic XFA form, which Acrobat would show unmarked"
        raise RefusedError(cause, "Print it to a plain PDF, and mark that.")


def _install(master: OpenMaster, policy: MarkPolicy) -> dict[str, Plan]:
    plans = {}
    for name, method in policy.format.methods.items():
        if not policy.methods or name in policy.methods:
            try:
                plans[name] = method.install(master)
            except CannotCarryError as error:
                if policy.methods:
                    cause = f"The document cannot carry {name}: {error}"
                    raise RefusedError(
                        cause, "Choose other --methods, or leave the option out."
                    ) from None
                master.remarks.append(f"Left out {name}: {error}.")
    return plans
