"""Where a master's words stand, and which gaps between them may move. It holds no text."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sipmark.arrays import Bools, Floats, Ints

Box = tuple[float, float, float, float]


@dataclass(frozen=True)
class Words:
    """The words of one page, line by line, and along each line in its direction."""

    start: Floats  # (n, 2): where the word begins on its baseline
    end: Floats  # (n, 2): where it ends
    em: Floats  # the size of its type, in the same units
    line: Ints  # equal for the words of one line, and rising

    def __len__(self) -> int:
        return len(self.em)

    def __getitem__(self, which: slice | Ints | Bools) -> "Words":
        return Words(self.start[which], self.end[which], self.em[which], self.line[which])


@dataclass(frozen=True)
class PageLayout:
    """One page, in its default user space: y points up, and /Rotate is not applied."""

    box: Box  # the visible part: left, bottom, right, top
    words: Words
    gaps: Ints  # for each usable gap, the word before it; the next word is the one after it
    first_gap: int  # the title-wide index of `gaps[0]`
    tinted: bool  # too few gaps for a picture, so it is marked and found by its light and dark


@dataclass(frozen=True)
class Layout:
    """All pages of a master, as flat arrays so that a long book loads at once."""

    boxes: Floats
    tinted: Bools
    words: Words
    gaps: Ints
    word_counts: Ints
    gap_counts: Ints

    @classmethod
    def of(cls, pages: Sequence[PageLayout]) -> "Layout":
        def joined(field: str, kind: type) -> np.ndarray:
            return np.concatenate([getattr(page.words, field) for page in pages], dtype=kind)

        start, end, em = (joined(field, np.float32) for field in ("start", "end", "em"))
        return cls(
            np.array([page.box for page in pages]),
            np.array([page.tinted for page in pages]),
            Words(start, end, em, joined("line", np.int32)),
            np.concatenate([page.gaps for page in pages], dtype=np.int32),
            np.array([len(page.words) for page in pages]),
            np.array([len(page.gaps) for page in pages]),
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
        return PageLayout(
            (left, bottom, right, top),
            self.words[words],
            self.gaps[gaps],
            int(gaps.start),
            bool(self.tinted[index]),
        )

    def has_gaps_of(self, other: "Layout") -> bool:
        same_pages = np.array_equal(self.gap_counts, other.gap_counts)
        return same_pages and np.array_equal(self.gaps, other.gaps)

    def to_arrays(self) -> dict[str, np.ndarray]:
        names = ("boxes", "tinted", "gaps", "word_counts", "gap_counts")
        return {name: getattr(self, name) for name in names} | vars(self.words)

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Layout":
        words = Words(arrays["start"], arrays["end"], arrays["em"], arrays["line"])
        counts = arrays["word_counts"], arrays["gap_counts"]
        return cls(arrays["boxes"], arrays["tinted"], words, arrays["gaps"], *counts)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **self.to_arrays())
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Layout":
        with np.load(io.BytesIO(stored)) as arrays:
            return cls.from_arrays(dict(arrays))
