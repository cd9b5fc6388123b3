"""What is known of each found page, and in which order the costly work is spread over them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from pymupdf import Rect

from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import MasterPage
from sipmark.tracing.unpacking import FoundFile, Part
from sipmark.tracing.verdict import PagePlace, Placement, Reading

Each = TypeVar("Each")


class FoundTag(NamedTuple):
    method: str
    number: int
    master: str | None  # None if the ledger has no copy of this number and key
    of_file: bool  # it belongs to the page's PDF as a whole


@dataclass(eq=False)
class FoundPage:
    file: FoundFile
    part: Part
    index: int  # in its part
    examined: bool = False
    refusal: str | None = None  # why it cannot be

    tags: set[FoundTag] = field(default_factory=set)
    readings: list[Reading] = field(default_factory=list)
    measured: dict[int, Reading] = field(default_factory=dict)  # by number: its mark is clear here
    # The masters' pages that seem to lie on it, and those among them that it surely shows.
    sighted: set[MasterPage] = field(default_factory=set)
    recognised: set[MasterPage] = field(default_factory=set)
    backgrounds: set[MasterPage] = field(default_factory=set)  # sighted without their words

    words: Words | None = None  # its live text
    placements: list[Placement] = field(default_factory=list)  # in its live text
    foreign_words: int = 0  # that no master's page explains
    known_by_words: bool = False
    would_be_indexed: bool = False  # by these words, if it were a master's page
    index_hits: Counter[MasterPage] = field(default_factory=Counter)  # fingerprints in common

    may_picture_text: bool = False  # as an image or as outlines
    is_picture: bool = False  # and has no text of its own to go by
    figures: list[Rect] = field(default_factory=list)  # to read alone, in shares of the page
    pixels_read: bool = False

    @property
    def place(self) -> PagePlace:
        return PagePlace(self.file.path, self.part.first_page + self.index)

    def pages_of(self, master: str) -> list[int]:
        """The pages of this master that it surely shows."""
        return sorted(shown.page for shown in self.recognised if shown.master == master)


def pages_of(file: FoundFile) -> list[FoundPage]:
    return [
        FoundPage(file, part, index, refusal=part.refusal, is_picture=part.is_picture)
        for part in file.parts
        for index in range(part.pages)
    ]


def spread(pages: Sequence[Each]) -> list[Each]:
    """In an order of which every beginning is spread over all of them.

    Steps of the golden ratio never fall in with pages that were taken from copies in turn.
    """
    order = (np.arange(1, len(pages) + 1) * 0.6180339887 % 1).argsort()
    return [pages[at] for at in order]
