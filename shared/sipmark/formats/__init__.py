"""The mark formats, one file each. A released one never changes, and a copy's record names its own.

The ledger and the commands use this package, so it loads no PDF library.
"""

from collections.abc import Sequence

from sipmark.errors import UsageError
from sipmark.formats.format import Format, Part
from sipmark.formats.format_1 import FORMAT_1
from sipmark.formats.format_2 import FORMAT_2
from sipmark.formats.format_3 import FORMAT_3

__all__ = [
    "CURRENT_FORMAT",
    "FORMATS",
    "FORMAT_1",
    "FORMAT_2",
    "FORMAT_3",
    "METHODS",
    "Format",
    "Part",
    "check_method",
]

FORMATS = {known.version: known for known in (FORMAT_1, FORMAT_2, FORMAT_3)}
CURRENT_FORMAT = FORMAT_3  # of new copies
METHODS = CURRENT_FORMAT.method_names
ALWAYS_BOUND = "spacing"  # the one method whose marks cannot be moved to another page in any format


def check_method(name: str, known: Sequence[str] = METHODS) -> None:
    if name not in known:
        raise UsageError(f"There is no method {name!r}", f"Choose from {', '.join(known)}.")
