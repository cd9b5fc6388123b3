"""Format 1, of release 0.1.0: two widths for the gaps of spaced text, and an opaque tint."""

from sipmark.formats.format import Format, Part
from sipmark.survey.rules import SurveyRules

FORMAT_1 = Format(
    version=1,
    method_parts=(
        ("spacing", Part("sipmark.methods.spacing:SPACING")),
        ("grid", Part("sipmark.methods.grid:GRID")),
        ("graph", Part("sipmark.methods.graph:GRAPH")),
    ),
    survey_rules=SurveyRules(
        least_gap=0.16,  # text extractors join words that stand closer than 0.15 em
        least_room=0.02,  # half a step
        widest=0.8,  # about three ordinary spaces
        most_over_median=1.6,  # the spaces of a justified line are nearly equal
        neighbour_band=0.6,  # beyond an index, and short of the next line
        square_glyph=0.8,  # typewriter type is 0.6 wide, and Chinese 1
        shortest_run=2,  # a word moves only between two gaps
        shortest_typewritten_run=6,  # a line of prose, and not of a table or of code
    ),
    fingerprints=Part("sipmark.fingerprints.rows:master_fingerprints"),
)
