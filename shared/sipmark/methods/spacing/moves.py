"""From the levels of a copy's gaps to how far each word moves.

A gap grows by its level less the mean level of its run, in steps. So a run keeps its length, and
its first and last words stay where they are. A run takes a smaller step where it must.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from sipmark.arrays import Bools, Bytes, Floats, Ints, changes, sums_before
from sipmark.codec.frames import LevelCode
from sipmark.codec.key import Key
from sipmark.methods.method import OpenMaster
from sipmark.survey.gaps import run_starts

# In ems.
MARK_STEP = 0.04  # format 1: between a plain gap and a marked one
LEVEL_STEP = 0.02  # format 2: between two levels
MOST_MOVE = 0.09  # of any word from its place in the master
# Format 2: in large type that move would show. A large page is seen smaller, so it allows more.
_MOST_POINTS = 1.5
_MOST_OF_PAGE = 1 / 640  # of its longer side


@dataclass(frozen=True)
class Runs:
    """What it takes to move a master's words. Arrays are by run and in user space, unless noted."""

    master: Bytes  # its SHA-256
    run_length: Ints  # in gaps
    run_em: Floats  # of its smallest type
    most_move: Floats
    most_on_page: Floats
    room: Floats  # by title-wide gap

    @classmethod
    def of(cls, master: OpenMaster) -> Self:
        """From the survey's gaps. They need not have slots."""
        survey = master.survey
        layout = survey.layout
        page = np.arange(len(layout)).repeat(layout.gap_counts)
        first = (run_starts(layout.gaps) | changes(page)).nonzero()[0]
        em = np.minimum.reduceat(survey.gap_em, first)
        side = (layout.boxes[:, 2:] - layout.boxes[:, :2]).max(axis=1)[page[first]]
        return cls(
            master=np.frombuffer(bytes.fromhex(master.sha256), np.uint8),
            run_length=np.diff(first, append=layout.gap_count).astype(np.int32),
            run_em=em,
            most_move=(MOST_MOVE * em).astype(np.float32),
            most_on_page=np.maximum(_MOST_POINTS, _MOST_OF_PAGE * side).astype(np.float32),
            room=survey.gap_room.astype(np.float32),
        )


def gap_levels(runs: Runs, key: Key, number: int) -> Ints:
    """(gaps,): each gap's level in a copy of format 2."""
    return _levels(key, runs.master.tobytes().hex(), len(runs.room), number)


@lru_cache(maxsize=1)  # a copy is read back right after it is written
def _levels(key: Key, master: str, gap_count: int, number: int) -> Ints:
    return LevelCode(key, master, gap_count).levels(number)


def word_moves(runs: Runs, key: Key, number: int) -> Floats:
    """(gaps,): in format 2, how far the word after each gap moves along its line, in user space."""
    growth, first = _growth(runs, gap_levels(runs, key, number))
    fitting = np.minimum.reduceat(runs.room / np.maximum(abs(growth), 1e-6), first)
    step = np.minimum(LEVEL_STEP * runs.run_em, fitting)
    return _moves(runs, growth, first, step, np.minimum(runs.most_move, runs.most_on_page))


def mark_moves(runs: Runs, marks: Bools) -> Floats:
    """The same in format 1, where no gap changes by more than one step."""
    growth, first = _growth(runs, marks)
    full = (MARK_STEP * runs.run_em).astype(np.float32)
    step = np.minimum(full, np.minimum.reduceat(runs.room, first))
    return _moves(runs, growth, first, step, runs.most_move)


def _growth(runs: Runs, levels: Ints | Bools) -> tuple[Floats, Ints]:
    """By how many steps each gap grows, and the first gap of each run."""
    length = runs.run_length
    first = length.cumsum() - length
    return levels - (np.add.reduceat(levels.astype(float), first) / length).repeat(length), first


def _moves(runs: Runs, growth: Floats, first: Ints, step: Floats, most: Floats) -> Floats:
    """Add up the growth along each run, whose `step` shrinks if a word would go beyond `most`."""
    begins = np.zeros(len(growth), bool)
    begins[first] = True
    steps = sums_before(growth, begins) + growth
    furthest = np.maximum(np.maximum.reduceat(abs(steps), first), 1)
    step = np.minimum(step, most / furthest)
    moves: Floats = steps * step.repeat(runs.run_length)
    return moves
