"""Inserting many short texts into a stream at once."""

import numpy as np

from sipmark.arrays import Bytes, Ints, after, ranges


class Insertions:
    """Texts to insert at offsets. Those at one offset keep the order in which they were added."""

    def __init__(self) -> None:
        self._offsets: list[Ints] = []
        self._texts: list[bytes] = []

    def __len__(self) -> int:
        return sum(map(len, self._offsets))

    def add(self, offsets: Ints, text: bytes) -> None:
        self._offsets.append(offsets)
        self._texts.append(text)

    def apply(self, text: Bytes, marks: Ints) -> tuple[Bytes, Ints, Ints]:
        """The new text, where each insertion begins in it, and where each of `marks` went."""
        offsets = np.concatenate(self._offsets)
        order = offsets.argsort(kind="stable")
        which = np.arange(len(self._texts)).repeat([len(group) for group in self._offsets])[order]
        lengths = np.array([len(text) for text in self._texts])
        length, source = lengths[which], (lengths.cumsum() - lengths)[which]
        grown = after(0, length.cumsum())
        begin = offsets[order] + grown[:-1]
        new = ranges(begin, length)
        result = np.empty(len(text) + len(new), np.uint8)
        kept = np.ones(len(result), bool)
        kept[new] = False
        result[kept] = text
        result[new] = np.frombuffer(b"".join(self._texts), np.uint8).take(ranges(source, length))
        begins = np.empty_like(begin)
        begins[order] = begin
        return result, begins, marks + grown[offsets[order].searchsorted(marks)]
