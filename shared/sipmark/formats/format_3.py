"""Format 3, of release 0.3.0."""

from dataclasses import replace

from sipmark.formats.format_2 import FORMAT_2

FORMAT_3 = replace(
    FORMAT_2,
    version=3,
    survey_rules=replace(FORMAT_2.survey_rules, pypdf=True, bounded_growth=True),
)
