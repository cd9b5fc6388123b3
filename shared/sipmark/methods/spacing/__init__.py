"""Frames in word gaps: a marked gap grows a little, and its run of gaps gives that back."""

from typing import TYPE_CHECKING

import numpy as np

from sipmark.arrays import Floats
from sipmark.codec.frames import Code
from sipmark.codec.key import Key
from sipmark.methods.method import Measurement, Method, Overlay
from sipmark.methods.spacing import embedding
from sipmark.methods.spacing.text_reading import STEP, gap_growth
from sipmark.pdf.layout import Layout, PageLayout, Words

if TYPE_CHECKING:
    from sipmark.imaging.registration import Registered

# In ems. Gaps that vary less than this are as in the master, but for a rewriter's rounding.
_UNCHANGED = STEP / 8


class Spacing(Method):
    """A cell is a gap, by its title-wide index."""

    carrier = "the widths of the gaps between words"
    install = staticmethod(embedding.install)
    fill = staticmethod(embedding.fill)
    reads_back = staticmethod(embedding.reads_back)

    def measure_text(self, layout: PageLayout, words: Words, matrix: Floats) -> Measurement:
        gaps, growth = gap_growth(layout, words, matrix)
        changed = len(gaps) and np.sqrt(np.mean(growth**2)) > _UNCHANGED
        return Measurement(layout.first_gap + gaps, np.clip(growth, -STEP, STEP) * changed)

    def measure_picture(self, layout: PageLayout, view: "Registered") -> Measurement:
        # OpenCV is slow to load, and marking never needs it.
        from sipmark.methods.spacing.picture_reading import read_gaps

        return Measurement(*read_gaps(view, layout))

    def measure_word_boxes(self, layout: PageLayout, words: Words, matrix: Floats) -> Measurement:
        from sipmark.methods.spacing.picture_reading import read_gaps_unseen

        return Measurement(*read_gaps_unseen(words, matrix, layout))

    def code(self, key: Key, master: str, layout: Layout) -> Code:
        return embedding.gap_code(key, layout.gap_count)

    def overlay(self, layout: PageLayout, measurement: Measurement) -> Overlay:
        before = layout.gaps[measurement.cells - layout.first_gap]
        left, right = layout.words.end[before], layout.words.start[before + 1]
        along = (right - left) / (np.linalg.norm(right - left, axis=1, keepdims=True) + 1e-9)
        up = along @ np.array([[0, 1], [-1, 0]]) * layout.words.em[before, None]
        return Overlay(
            np.stack([left - up / 6, right - up / 6, right + up * 0.7, left + up * 0.7], axis=1),
            measurement.weights > 0,
            "gaps",
            "Orange gaps measure as widened; blue ones do not.",
            "gaps were widened in this copy.",
            shows_plain=True,
        )


SPACING = Spacing()
