"""The order in which a line with right-to-left text is shown (Unicode's bidi algorithm)."""

import re
import unicodedata
from itertools import groupby
from typing import NamedTuple

from bidi import algorithm

from sipmark.stamping.wording import ISOLATE, ISOLATE_END, has_right_to_left

_UNIT = re.compile(f"{ISOLATE}([^{ISOLATE}{ISOLATE_END}]*){ISOLATE_END}|.", re.S)
# The library drops joiners, and knows no isolates. Each is given a stand-in of the wanted class.
_MARK, _NEUTRAL = "\u0300", "\ufffc"


class Run(NamedTuple):
    text: str  # in reading order
    right_to_left: bool


def runs_of(line: str) -> list[Run]:
    """From left to right. What is isolated is ordered by itself, and is neutral in its line."""
    if not has_right_to_left(line):
        return [Run(line, False)]
    units = list(_UNIT.finditer(line))
    shown = _shown_order("".join(_stand_in(unit[0]) for unit in units))
    runs = []
    for (level, isolate), group in groupby(
        shown, lambda each: (each[1], units[each[0]] if units[each[0]][1] is not None else None)
    ):
        if isolate:
            runs += runs_of(isolate[1])
        else:
            runs.append(Run("".join(units[at][0] for at, _ in sorted(group)), level % 2 == 1))
    return runs


def _stand_in(unit: str) -> str:
    kind = unicodedata.bidirectional(unit) if len(unit) == 1 else ""
    if kind == "BN":
        return _MARK
    return unit if kind in ("L", "R", "AL", "EN", "ES", "ET", "AN", "CS", "NSM", "WS") else _NEUTRAL


def _shown_order(text: str) -> list[tuple[int, int]]:
    """From left to right, each character's index and its level, which is odd for right-to-left."""
    state = algorithm.get_empty_storage()
    state["base_level"] = algorithm.get_base_level(text)
    state["base_dir"] = "LR"[state["base_level"]]
    algorithm.get_embedding_levels(text, state)
    for index, character in enumerate(state["chars"]):
        character["index"] = index
    algorithm.explicit_embed_and_overrides(state, False)
    algorithm.resolve_weak_types(state, False)
    algorithm.resolve_neutral_types(state, False)
    algorithm.resolve_implicit_levels(state, False)
    algorithm.reorder_resolved_levels(state, False)
    return [(character["index"], character["level"]) for character in state["chars"]]
