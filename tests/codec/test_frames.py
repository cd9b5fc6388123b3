import hashlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sipmark.codec import frames as involutions
from sipmark.codec.frames import (
    GapCode,
    GridCode,
    LevelCode,
    PageCode,
    tagged_frames,
    tagged_number,
)
from sipmark.codec.key import Key
from sipmark.codec.sip import CodecError

KEY, OTHER_KEY = Key(bytes(range(32))), Key(bytes(32))
numbers = st.integers(1, 2**53 - 1)
seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)


def test_the_mark_format_is_fixed():
    frames = tagged_frames(KEY, 1041)

    assert KEY.id == "6b284f5554d89602"
    assert frames[0] == (5, 10, 7, 4, 1, 8, 3, 6, 9, 2, 11)
    assert frames[8] == (1, 2, 5, 8, 3, 11, 10, 4, 9, 7, 6)
    assert GapCode(KEY, 5000).marks(1041).nonzero()[0][:8].tolist() == [2, 4, 9, 10, 13, 15, 17, 18]
    assert GridCode(KEY).cells(1041)[:8].tolist() == [14, 15, 29, 40, 51, 62, 78, 88]


def test_the_levels_of_format_2_are_fixed():
    """These were worked out from docs/mark-format.md alone."""
    levels = LevelCode(KEY, hashlib.sha256(b"x").hexdigest(), 2500).levels(1041)

    assert levels[:12].tolist() == [1, 2, 2, 2, 0, 0, 3, 0, 0, 0, 1, 3]
    assert levels[-4:].tolist() == [1, 2, 1, 0]


def test_the_tints_and_cells_of_format_3_are_fixed_and_read_as_they_are_written():
    """The values were worked out by a separate program, from the rules in docs/mark-format.md."""
    code, cells = PageCode(KEY, hashlib.sha256(b"x").hexdigest(), 3, 5000), np.arange(5000)
    tints, dark, marks = code.tinted(1041, np.arange(3)), code.dark(1041, cells), code.marks(1041)

    assert tints[::2, :6].tolist() == [[1, 10, 14, 16, 24, 28], [2, 5, 8, 17, 19, 28]]
    assert dark[:12].tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 0]
    assert np.array_equal(marks[code.image_cells(cells)], dark)
    for page, tint in enumerate(tints):
        assert np.array_equal(marks[code.tint_cells(page, np.arange(33**2))].nonzero()[0], tint)


def test_the_key_is_never_printed():
    assert "\\x01" not in repr(KEY)
    assert KEY.secret.hex() not in repr(KEY)


@seeded
@given(numbers, st.integers(0, 8), st.integers(0, involutions.count(11) - 1))
def test_only_the_key_reads_a_number_and_only_untouched(number, frame, rank):
    frames = tagged_frames(KEY, number)
    forged = [*frames[:frame], involutions.unrank(11, rank), *frames[frame + 1 :]]

    assert tagged_number(KEY, frames) == number
    assert tagged_number(OTHER_KEY, frames) is None
    assert tagged_number(KEY, forged) == (number if forged == frames else None)


@pytest.mark.parametrize("number", [0, -1, 2**53])
def test_a_number_out_of_range_is_rejected(number):
    with pytest.raises(CodecError):
        tagged_frames(KEY, number)


@seeded
@given(numbers)
def test_the_grid_reads_with_one_of_each_pair_of_marks_lost(number):
    code = GridCode(KEY)
    cells = code.cells(number)

    assert np.bincount(cells // code.SIDE).tolist() == [3] * code.SIDE
    assert code.number(cells[cells < code.mirror[cells]]) == number


def test_the_gaps_of_a_whole_frame_spell_a_self_inverting_permutation():
    code = GapCode(KEY, 9 * 400)
    matrices = np.zeros((400, 9), int)
    matrices[code.frame, code.spot] = code.marks(1041)

    spelled = {tuple(matrix.reshape(3, 3) @ [1, 2, 3]) for matrix in matrices}

    assert spelled == {(1, 2, 3), (1, 3, 2), (2, 1, 3), (3, 2, 1)}
