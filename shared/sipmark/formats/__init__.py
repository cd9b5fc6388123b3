"""The mark formats. A released one never changes, and each copy's record says which it has.

This module loads no PDF library, so a format names its parts and loads them on first use.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from sipmark.errors import UsageError

if TYPE_CHECKING:
    from pikepdf import Pdf
    from pymupdf import Document

    from sipmark.arrays import Bools, Ints
    from sipmark.methods.method import Method
    from sipmark.survey.gaps import GapRules
    from sipmark.survey.images import SurveyedImages
    from sipmark.survey.layout import Layout
    from sipmark.survey.text import Survey

Loaded = TypeVar("Loaded")


@dataclass(frozen=True)
class Part(Generic[Loaded]):
    path: str  # "module:name"

    def load(self) -> Loaded:
        return cast(Loaded, resolve_name(self.path))


@dataclass(frozen=True)
class Format:
    version: int
    method_parts: tuple[tuple[str, Part["Method"]], ...]  # by name, in the order of installing
    gap_rules: Part["GapRules"]
    tinted_pages: Part[Callable[["Survey", "Document"], "Bools"]]
    fingerprints: Part[Callable[["Layout", Path, str], tuple["Ints", "Ints"]]]
    # Whether a master is mended or refused if its copies would lose something. A format that was
    # released without this must go on making the copies and layouts that it made.
    lossless: bool = True
    # None if the format leaves all images as they are.
    page_images: Part[Callable[["Survey", "Pdf", "Document", int], "SurveyedImages"]] | None = None

    @property
    def method_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.method_parts)

    @cached_property
    def methods(self) -> dict[str, "Method"]:
        return {name: part.load() for name, part in self.method_parts}


FORMAT_1 = Format(
    version=1,
    method_parts=(
        ("spacing", Part("sipmark.methods.spacing:SPACING")),
        ("grid", Part("sipmark.methods.grid:GRID")),
        ("graph", Part("sipmark.methods.graph:GRAPH")),
    ),
    gap_rules=Part("sipmark.survey.gaps:WORD_GAPS"),
    tinted_pages=Part("sipmark.methods.grid.tint:tinted_pages"),
    fingerprints=Part("sipmark.fingerprints.rows:master_fingerprints"),
    lossless=False,
)

FORMAT_2 = Format(
    version=2,
    method_parts=(
        ("spacing", Part("sipmark.methods.spacing:SPACING_2")),
        ("grid", Part("sipmark.methods.grid:TRANSPARENT_GRID")),
        ("graph", Part("sipmark.methods.graph:UNLABELLED_GRAPH")),
    ),
    gap_rules=Part("sipmark.survey.gaps:GAPS_IN_ANY_SCRIPT"),
    tinted_pages=Part("sipmark.methods.grid.tint:tinted_pages"),
    fingerprints=Part("sipmark.fingerprints.rows:dense_fingerprints"),
    page_images=Part("sipmark.survey.images:survey_images"),
)

FORMATS = {known.version: known for known in (FORMAT_1, FORMAT_2)}
CURRENT_FORMAT = FORMAT_2  # of new copies
METHODS = CURRENT_FORMAT.method_names


def check_method(name: str, known: Sequence[str] = METHODS) -> None:
    if name not in known:
        raise UsageError(f"There is no method {name!r}", f"Choose from {', '.join(known)}.")
