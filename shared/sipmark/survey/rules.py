"""How a master's gaps are chosen. It loads nothing, since every command knows the formats.

A stored layout holds whatever its rules chose, so those of the current format may change. Formats
1 and 2 keep theirs: no digest of their layouts was recorded, so only the same rules can be trusted
to restore a lost one. The paper's plain marks are read by the rules of format 1.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurveyRules:
    """Which gaps are usable, and where to look for them. Lengths are in ems."""

    least_gap: float  # that a gap may shrink to
    least_room: float  # by which it must be able to shrink
    widest: float  # gap
    most_over_median: float  # of its line; a wider gap is a tab, a column or a formula
    neighbour_band: float  # nearer baselines belong to indices, accents or a shadow
    square_glyph: float  # the least width of a glyph that counts as square
    shortest_run: int  # in gaps
    shortest_typewritten_run: int
    # The rest are as in format 1 unless set.
    page_images: bool = False  # scans have gaps too, and colour and grey pages have cells
    any_script: bool = False  # words are those of `any_script`
    widest_justified: float = 0  # for a gap that is as wide as most in its line
    most_after_sentence: float = 0  # over the median, for a gap that is not its line's first
    cut_room: float = 0  # how far the gap between two touching words may change
    narrow_cut_room: float = 0  # the same between letters that are not square, where more shows
    ruby_band: float = 0  # smaller type on a nearer baseline is ruby, if the page has cuts
    pypdf: bool = False  # its thresholds limit a gap's room, as those of other extractors do
    bounded_growth: bool = False  # runs are left out if the file would grow too much
    unspaced_scans: bool = False  # scans of Chinese, Japanese and Thai are cut into words
    any_subsampling: bool = False  # cells follow a JPEG's own blocks, however unusual
    page_tints: bool = False  # each page has its own tint
    # Pages are read together until they have this much content. Sums are rounded differently in
    # another batch, and a gap may lie exactly on a limit.
    batch_bytes: int = 0
