"""The shape that every method has. A fourth is a module like the others, and a name in METHODS."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol, cast

import numpy as np
import pymupdf
from pikepdf import Pdf

from sipmark.codec.key import Key
from sipmark.pdf.survey import Survey
from sipmark.pdf.template import Filling, Template, TemplateBuilder

# What a method notes at `install`, to be handed back for every copy.
Plan = dict[str, np.ndarray]

# Holes are sized on the marks of this key and number, which no copy has.
SAMPLE_KEY, SAMPLE_NUMBER = Key(bytes(32)), 1
_ENOUGH_TO_READ_BACK = 100


@dataclass(frozen=True)
class Draft:
    """A master on its way to becoming a template."""

    pdf: Pdf
    survey: Survey
    view: pymupdf.Document  # of the master as it was
    holes: TemplateBuilder

    def witnesses(self) -> list[int]:
        """Pages from which to read copies back: first the shortest of those with enough gaps."""
        layout = self.survey.layout
        enough = layout.gap_counts >= _ENOUGH_TO_READ_BACK
        rank = np.where(enough, layout.word_counts - 2**30, -layout.gap_counts)
        pages: list[int] = rank[: self.view.page_count].argsort(kind="stable").tolist()
        return pages


class CannotCarryError(Exception):
    """The document has no room for this method. It is raised before anything is changed."""


class Method(Protocol):
    def install(self, draft: Draft) -> Plan:
        """Once for each master, with no key: add whatever all copies have, and leave holes."""

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        """For each copy: what goes into the holes."""

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        """Whether the written file gives the number again."""


def method_named(name: str) -> Method:
    return cast(Method, import_module(f"sipmark.methods.{name}"))
