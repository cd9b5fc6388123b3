"""What every method can do. A fourth is a subclass of `Method`, listed in a format.

A method is read in one or both of two ways. A **tag** is the copy's whole number with a keyed
check value, and needs no master. A **measurement** compares a page with its master's, and gives
weights against which all copies of that master are scored.

A mark is **bound** if it differs from page to page, so that it cannot be moved to another page
without the key. A tag never is, and a measurement says for itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pymupdf
from pikepdf import Pdf

from sipmark.arrays import Bools, Floats, Ints
from sipmark.codec.frames import Code
from sipmark.codec.key import Key
from sipmark.pdf.words import Words
from sipmark.pdf.write.naming import Names
from sipmark.pdf.write.template import Filling, Template, TemplateBuilder
from sipmark.survey.layout import Layout, PageLayout
from sipmark.survey.text import Survey

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from sipmark.imaging.registration import Registered

# What a method notes at `install`, to be handed back for every copy. A stencil stores it.
Plan = dict[str, np.ndarray]
Typed = TypeVar("Typed", bound="DataclassInstance")

# Holes are sized on the marks of this key and number, which no copy has.
SAMPLE_KEY, SAMPLE_NUMBER = Key(bytes(32)), 1
_ENOUGH_TO_READ_BACK = 100  # gaps; so many do not agree with a copy's levels by chance
_TAGGED_PAGES = 4  # that are tried for a tag; the first has it unless the file is faulty


@dataclass(frozen=True)
class OpenMaster:
    """A master on its way to becoming a stencil."""

    sha256: str
    pdf: Pdf
    survey: Survey
    view: pymupdf.Document  # of the master as it was
    holes: TemplateBuilder
    names: Names  # for what is added
    keep_images: bool = False  # no image's pixels may change
    remarks: list[str] = field(default_factory=list)  # whole sentences, for whoever ordered
    untinted: set[int] = field(default_factory=set)  # the pages that need a tint and can take none

    def read_back_pages(self) -> list[int]:
        return read_back_pages(self.survey.layout, self.view.page_count)


@dataclass(frozen=True)
class CopyFile:
    """A file that should be a copy as it was issued, and what the ledger and the store have."""

    document: pymupdf.Document
    key: Key
    number: int
    master: str  # its SHA-256
    layout: Layout
    open_master: Callable[[], pymupdf.Document]


def read_back_pages(layout: Layout, page_count: int) -> list[int]:
    """Pages from which to read copies back: first the shortest of those with enough gaps."""
    enough = layout.gap_counts >= _ENOUGH_TO_READ_BACK
    rank = np.where(enough, layout.word_counts - 2**30, -layout.gap_counts)
    pages: list[int] = rank[:page_count].argsort(kind="stable").tolist()
    return pages


def from_plan(kind: type[Typed], plan: Plan) -> Typed:
    """A dataclass of arrays again, whose `vars` were put into the plan."""
    return kind(*(plan[column.name] for column in fields(kind)))


class CannotCarryError(Exception):
    """The document has no room for this method. It is raised before anything is changed."""


class Tag(NamedTuple):
    key_id: str
    number: int
    page: int | None  # of the found file, from 0; None if it belongs to the file as a whole


class Measurement(NamedTuple):
    """The false-match bound holds for any weights that were chosen without the key."""

    cells: Ints  # of the method's code
    weights: Floats  # above zero where the cell looks marked, below where it does not


@dataclass(frozen=True)
class Overlay:
    """How a report draws a measurement over a page."""

    corners: Floats  # (cells, ..., 4, 2): each cell's outlines in the page's user space
    looks_marked: Bools
    cell_word: str  # what the cells are called, in the plural
    found_caption: str
    marked_caption: str  # ends "Of those measured, the orange ..."
    shows_plain: bool = False  # whether unmarked cells are drawn too
    opacity: float = 0.7


class Method(ABC):
    carrier: str  # what holds the mark, in words for a report

    @abstractmethod
    def install(self, master: OpenMaster) -> Plan:
        """Once for each master, with no key: add whatever all copies have, and leave holes."""

    @abstractmethod
    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        """For each copy: what goes into the holes."""

    @abstractmethod
    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        """Whether the written file gives the number again."""

    def is_in(self, copy: CopyFile) -> bool:
        """As `reads_back`, for an audit: with no plan, whichever release wrote the file."""
        if self.has_in_objects(copy.document, copy.key, copy.number):
            return True
        pages = read_back_pages(copy.layout, copy.document.page_count)[:_TAGGED_PAGES]
        tags = (tag for index in pages for tag in self.read_page(copy.document[index], [copy.key]))
        return any(tag.number == copy.number for tag in tags)

    def read_objects(
        self, document: pymupdf.Document, pages: Iterable[int], keys: Sequence[Key]
    ) -> Iterable[Tag]:
        """Tags in the objects of the file and of these pages. No page's content is read."""
        return ()

    def has_in_objects(self, copy: pymupdf.Document, key: Key, number: int) -> bool:
        """Whether the objects of a copy, which no other program has saved, give this number."""
        return any(tag.number == number for tag in self.read_objects(copy, (), [key]))

    def read_page(self, page: pymupdf.Page, keys: Sequence[Key]) -> Iterable[Tag]:
        """Tags in what a page draws."""
        return ()

    def measure_text(self, layout: PageLayout, words: Words, matrix: Floats) -> Measurement | None:
        """Measure live text, which `matrix` takes the master's page to."""
        return None

    def measure_picture(self, layout: PageLayout, view: "Registered") -> list[Measurement]:
        """Measure a picture that is registered on the master's page, for each form of the mark."""
        return []

    def measure_drawing(
        self, layout: PageLayout, page: pymupdf.Page, matrix: Floats
    ) -> Measurement | None:
        """Measure what an upright page draws, for a mark that no longer shows in its pixels."""
        return None

    def measure_word_boxes(
        self, layout: PageLayout, words: Words, matrix: Floats
    ) -> Measurement | None:
        """Measure the words found in a picture, when the master cannot be opened."""
        return None

    def is_bound(self, measurement: Measurement) -> bool:
        """Whether these cells are marked differently on each page."""
        return True

    def bound_share(self, layout: PageLayout, *, images: bool, tint: bool) -> float:
        """How many bound marks this page of a copy has. At 1, they are enough to test the copy.

        `images` is whether its images took their marks, and `tint` whether it could be tinted.
        """
        return 0

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        """Which cells each copy marks. Only a method that measures needs one."""
        raise NotImplementedError

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        """The exhibit of a measurement."""
        raise NotImplementedError
