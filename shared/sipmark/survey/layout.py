"""Where a master's words stand, and which gaps between them may move. It holds no text."""

import hashlib
import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sipmark.arrays import Bools, Floats, Ints
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.words import Box, Words

# Stored only if they hold anything.
_OPTIONAL = ("images", "scanned_gaps", "tints")


@dataclass(frozen=True)
class PageLayout:
    """One page, in its default user space: y points up, and /Rotate is not applied."""

    box: Box  # the visible part: left, bottom, right, top
    words: Words
    gaps: Ints  # for each usable gap, the word before it; the next word is the one after it
    first_gap: int  # the title-wide index of `gaps[0]`
    few_gaps: bool  # too few gaps for a picture, so it is marked and found by its light and dark
    images: tuple[ImageCells, ...] = ()  # the colour and grey ones of which the page is made
    scanned_gaps: int = 0  # how many of the last gaps lie between words of ink in an image
    tint: int = 0  # the page whose tint it takes

    def live(self) -> "PageLayout":
        """With only the gaps of its live text."""
        return replace(self, gaps=self.gaps[: len(self.gaps) - self.scanned_gaps], scanned_gaps=0)


@dataclass(frozen=True)
class Layout:
    """All pages of a master, as flat arrays so that a long book loads at once."""

    boxes: Floats
    few_gaps: Bools
    words: Words
    gaps: Ints
    word_counts: Ints
    gap_counts: Ints
    images: Floats = field(default_factory=lambda: np.empty(0))  # rows: a page, then ImageCells
    scanned_gaps: Ints = field(default_factory=lambda: np.empty(0, int))  # by page, or empty
    tints: Ints = field(default_factory=lambda: np.empty(0, int))  # likewise

    @classmethod
    def of(cls, pages: Sequence[PageLayout]) -> "Layout":
        def joined(field: str, kind: type) -> np.ndarray:
            return np.concatenate([getattr(page.words, field) for page in pages], dtype=kind)

        start, end, em = (joined(field, np.float32) for field in ("start", "end", "em"))
        scanned, tints = [page.scanned_gaps for page in pages], [page.tint for page in pages]
        return cls(
            np.array([page.box for page in pages]),
            np.array([page.few_gaps for page in pages]),
            Words(start, end, em, joined("line", np.int32)),
            np.concatenate([page.gaps for page in pages], dtype=np.int32),
            np.array([len(page.words) for page in pages]),
            np.array([len(page.gaps) for page in pages]),
            np.array([[at, *own.to_row()] for at, page in enumerate(pages) for own in page.images]),
            np.array(scanned if any(scanned) else [], int),
            np.array(tints if any(tints) else [], int),
        )

    def __len__(self) -> int:
        return len(self.boxes)

    @property
    def gap_count(self) -> int:
        return len(self.gaps)

    @cached_property
    def _firsts(self) -> tuple[Ints, Ints]:
        return np.append(0, self.word_counts.cumsum()), np.append(0, self.gap_counts.cumsum())

    def page(self, index: int) -> PageLayout:
        """The page at `index`, counted from 0."""
        words, gaps = (slice(firsts[index], firsts[index + 1]) for firsts in self._firsts)
        left, bottom, right, top = self.boxes[index].tolist()
        rows = self.images[self.images[:, 0] == index, 1:] if len(self.images) else ()
        return PageLayout(
            (left, bottom, right, top),
            self.words[words],
            self.gaps[gaps],
            int(gaps.start),
            bool(self.few_gaps[index]),
            tuple(map(ImageCells.from_row, rows)),
            int(self.scanned_gaps[index]) if len(self.scanned_gaps) else 0,
            int(self.tints[index]) if len(self.tints) else 0,
        )

    def has_gaps_of(self, other: "Layout") -> bool:
        same_pages = np.array_equal(self.gap_counts, other.gap_counts)
        return same_pages and np.array_equal(self.gaps, other.gaps)

    @property
    def digest(self) -> bytes:
        """Of the whole numbers that say which gap, cell or tint is which. None is rounded."""
        cells = [row[:8] for row in self.images]  # without their matrices
        parts = self.word_counts, self.gap_counts, self.gaps, np.array(cells), self.tints
        return hashlib.sha256(b"".join(part.astype("<i8").tobytes() for part in parts)).digest()

    def to_arrays(self) -> dict[str, np.ndarray]:
        names = ("gaps", "word_counts", "gap_counts")
        filled = [name for name in _OPTIONAL if len(getattr(self, name))]
        first = {"boxes": self.boxes, "tinted": self.few_gaps}  # as released ledgers name them
        return first | {name: getattr(self, name) for name in (*names, *filled)} | vars(self.words)

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Layout":
        words = Words(arrays["start"], arrays["end"], arrays["em"], arrays["line"])
        counts = arrays["word_counts"], arrays["gap_counts"]
        filled = {name: arrays[name] for name in _OPTIONAL if name in arrays}
        return cls(arrays["boxes"], arrays["tinted"], words, arrays["gaps"], *counts, **filled)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **self.to_arrays())
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Layout":
        with np.load(io.BytesIO(stored)) as arrays:
            return cls.from_arrays(dict(arrays))
