"""Format 2, of release 0.2.0: four widths for gaps in any script, and marks in page images."""

from dataclasses import replace

from sipmark.formats.format import Format, Part
from sipmark.formats.format_1 import FORMAT_1

FORMAT_2 = Format(
    version=2,
    method_parts=(
        ("spacing", Part("sipmark.methods.spacing:SPACING_2")),
        ("grid", Part("sipmark.methods.grid:TRANSPARENT_GRID")),
        ("graph", Part("sipmark.methods.graph:UNLABELLED_GRAPH")),
    ),
    survey_rules=replace(
        FORMAT_1.survey_rules,
        page_images=True,
        any_script=True,
        widest_justified=1.1,  # a narrow column stretches its spaces to about an em
        most_after_sentence=2.2,  # a double space
        cut_room=0.04,  # two steps
        narrow_cut_room=0.022,  # just over one step
        ruby_band=1.3,  # ruby stands about an em above its base
        batch_bytes=256 << 10,
    ),
    fingerprints=Part("sipmark.fingerprints.rows:dense_fingerprints"),
)
