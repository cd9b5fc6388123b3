"""From a master to its stencil: the work that all its copies share."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from sipmark.arrays import Ints
from sipmark.errors import RefusedError
from sipmark.marking.stencil import MarkPolicy
from sipmark.marking.stencil_file import Notes, append_notes
from sipmark.methods.method import CannotCarryError, OpenMaster, Plan
from sipmark.pdf.layout import Layout
from sipmark.pdf.opening import is_signed, open_pdf, signed_refusal, title_of
from sipmark.pdf.refusals import damaged
from sipmark.pdf.survey import survey
from sipmark.pdf.template import TemplateBuilder
from sipmark.pdf.viewing import has_page, view_pdf


@dataclass(frozen=True)
class Prepared:
    """What the ledger and the store keep of a master, so that its copies can be traced."""

    layout: Layout
    fingerprints: tuple[Ints, Ints]  # and the page of each
    title: str | None
    pages: int


def prepare(master: Path, stencil: Path, policy: MarkPolicy) -> Prepared:
    """Write the master's stencil, or refuse the master."""
    with open_pdf(master, policy.passwords) as (pdf, password):
        if (signed := is_signed(pdf)) and not policy.break_signatures:
            raise signed_refusal()
        if "/Collection" in pdf.Root:
            cause = "The file is a portfolio, whose documents would go out unmarked"
            raise RefusedError(cause, "Mark its documents one by one.")
        found = survey(pdf, master.stat().st_size, policy.format.gap_rules.load())
        with view_pdf(master, [password]) as view:
            # Saving corrects a page tree's wrong count, but must not drop what a viewer finds.
            if view.page_count > (pages := len(found.layout)) and has_page(view, pages):
                raise damaged("repairing it would lose a page")
            layout = replace(found.layout, tinted=policy.format.tinted_pages.load()(found, view))
            with master.open("rb") as file:
                sha256 = hashlib.file_digest(file, "sha256").hexdigest()
            holes = TemplateBuilder(pdf, sha256, stencil.parent)
            opened = OpenMaster(
                sha256, pdf, replace(found, layout=layout), view, holes, policy.keep_images
            )
            plans = _install(opened, policy)
        notes = Notes(holes.save(stencil), plans, opened.remarks, pages, signed, pdf.is_encrypted)
        append_notes(stencil, notes)
        # What a password hides stays out of the ledger.
        title = None if password else title_of(pdf)
    return Prepared(
        layout, policy.format.fingerprints.load()(layout, master, password), title, pages
    )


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
