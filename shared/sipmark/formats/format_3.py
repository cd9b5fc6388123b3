"""Format 3, of release 0.3.0: a tint for each page, and gaps in scans of any script."""

from dataclasses import replace

from sipmark.formats.format import Part
from sipmark.formats.format_2 import FORMAT_2

FORMAT_3 = replace(
    FORMAT_2,
    version=3,
    method_parts=(
        ("spacing", Part("sipmark.methods.spacing:SPACING_2")),
        ("grid", Part("sipmark.methods.grid:PAGE_GRID")),
        ("graph", Part("sipmark.methods.graph:UNLABELLED_GRAPH")),
    ),
    survey_rules=replace(
        FORMAT_2.survey_rules,
        pypdf=True,
        bounded_growth=True,
        unspaced_scans=True,
        any_subsampling=True,
        page_tints=True,
    ),
)
