"""The paper's three algorithms for one number: no key, no ledger, read from the file alone.

Anyone can read or forge such a mark, so it is no evidence against a person.
"""

import filecmp
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sipmark.codec import sip
from sipmark.codec.frames import NUMBER_BITS
from sipmark.codec.rpg import VARIANTS
from sipmark.errors import RefusedError, UsageError
from sipmark.formats import FORMAT_1, check_method
from sipmark.paper import graph, grid, spacing
from sipmark.pdf.open.opening import is_signed, open_pdf, signed_refusal
from sipmark.pdf.open.viewing import view_pdf
from sipmark.pdf.write.rewriting import Original, rewrite
from sipmark.pdf.write.saving import save_alike
from sipmark.storage import disk
from sipmark.survey.page_limits import check_page_limits
from sipmark.survey.text import survey_text

__all__ = ["PlainMark", "embed", "extract"]

_RULES = FORMAT_1.survey_rules
_LONGEST = 2 * NUMBER_BITS + 1
# Where in the text spacing is tried. Moving words can change which gaps a reader finds usable.
_PLACES = (0, 1, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875)


@dataclass(frozen=True)
class PlainMark:
    number: int

    @property
    def permutation(self) -> sip.Permutation:
        return sip.encode(self.number)


@dataclass(frozen=True)
class _Algorithm:
    method: str
    rpg: int
    passwords: Sequence[str]

    def __post_init__(self) -> None:
        check_method(self.method)
        if self.rpg not in VARIANTS:
            raise UsageError(f"There is no RPG variant {self.rpg}", "Choose 1 or 2.")

    def write(self, source: Path, draft: Path, number: int) -> None:
        permutation = sip.encode(number)

        def embed_and_save(place: float, original: Original) -> None:
            pdf = original.pdf
            if self.method == "spacing":
                spacing.embed(
                    pdf, survey_text(pdf, source.stat().st_size, _RULES), permutation, place
                )
            elif self.method == "grid":
                grid.embed(pdf, permutation)
            else:
                graph.embed(pdf, permutation, self.rpg)
            save_alike(pdf, draft, linearize=original.linearized)

        for place in _PLACES if self.method == "spacing" else _PLACES[:1]:
            rewrite(source, draft, self.passwords, partial(embed_and_save, place))
            if self.read(draft) == {number}:
                return
        raise RefusedError(
            f"The {self.method} mark does not read back from this document",
            "Choose a smaller number or another method.",
        )

    def read(self, file: Path) -> set[int]:
        with open_pdf(file, self.passwords) as (pdf, password):
            if self.method == "spacing":
                found = list(
                    spacing.extract(survey_text(pdf, file.stat().st_size, _RULES), _LONGEST)
                )
            elif self.method == "grid":
                check_page_limits(file, range(len(pdf.pages)), [password])
                with view_pdf(file, [password]) as document:
                    found = list(grid.extract(document, _LONGEST))
            else:
                found = list(graph.extract(pdf, self.rpg, _LONGEST))
        numbers = set()
        for permutation in found:
            with suppress(sip.CodecError):
                numbers.add(sip.decode(permutation))
        return numbers


def embed(
    source: Path | str,
    target: Path | str,
    number: int,
    method: str,
    rpg: int = 1,
    *,
    passwords: Sequence[str] = (),
    break_signatures: bool = False,
) -> PlainMark:
    """Write `source` with the number in it to `target`, which appears once it has read back.

    An existing `target` is replaced only if it is an untouched plain copy of the same source.
    """
    source, target, algorithm = Path(source), Path(target), _Algorithm(method, rpg, passwords)
    if not 1 <= number < 2**NUMBER_BITS:
        remedy = f"Choose one from 1 to {2**NUMBER_BITS - 1}."
        raise UsageError(f"The number {number} is out of range", remedy)
    with open_pdf(source, passwords) as (pdf, _):
        if is_signed(pdf) and not break_signatures:
            raise signed_refusal()
    if carried := algorithm.read(source):
        cause = f"The document already carries {min(carried)} by the {method} method"
        raise RefusedError(cause, "Start from the unmarked file.")
    try:
        folders = disk.make_folder(target.absolute().parent)
        with disk.draft_in(target.parent) as draft:
            replaceable = target.exists() and _can_make_again(target, source, draft, algorithm)
            algorithm.write(source, draft, number)
            disk.sync([draft])
            if replaceable:
                draft.replace(target)
            elif not disk.rename_if_free(draft, target):
                cause = f"{target} exists, and is not a plain copy of this document"
                raise RefusedError(cause, "Choose another name for the output.")
        disk.sync(folders)
    except OSError as error:
        cause = f"Cannot write {target}: {error.strerror or error}"
        raise RefusedError(cause, "Check the folder and its free space.") from error
    return PlainMark(number)


def extract(
    file: Path | str, method: str, rpg: int = 1, *, passwords: Sequence[str] = ()
) -> PlainMark | None:
    """The mark that `embed` left by this method, or None if there is none."""
    numbers = _Algorithm(method, rpg, passwords).read(Path(file))
    if len(numbers) > 1:
        cause = f"The file carries several numbers: {', '.join(map(str, sorted(numbers)))}"
        raise RefusedError(cause, "Split it into the documents that it was joined from.")
    return PlainMark(numbers.pop()) if numbers else None


def _can_make_again(target: Path, source: Path, draft: Path, wanted: _Algorithm) -> bool:
    """With no ledger, making the same bytes again is the proof that replacing loses nothing."""
    for method, rpg in (("graph", 1), ("graph", 2), ("grid", 1), ("spacing", 1)):
        algorithm = replace(wanted, method=method, rpg=rpg)
        with suppress(RefusedError):
            for number in algorithm.read(target):
                algorithm.write(source, draft, number)
                if filecmp.cmp(draft, target, shallow=False):
                    return True
    return False
