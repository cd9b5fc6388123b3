from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sipmark.codec import forms, frames, sip
from sipmark.codec.sip import CodecError

seeded = settings(derandomize=True, deadline=None, max_examples=60)

PUBLISHED = {
    # Bento, Boccardo, Machado, Pereira de Sá and Szwarcfiter's worked examples.
    37: (7, 10, 12, 13, 11, 9, 1, 8, 6, 2, 5, 3, 4),
    43: (7, 9, 11, 12, 13, 10, 1, 8, 2, 6, 3, 4, 5),
    349: (10, 12, 14, 15, 16, 18, 19, 17, 13, 1, 11, 2, 9, 3, 4, 5, 8, 6, 7),
    # From the encoder of the paper's authors' lab.
    1: (2, 1, 3),
    2: (3, 5, 1, 4, 2),
    3: (3, 4, 1, 2, 5),
    4: (4, 7, 6, 1, 5, 3, 2),
    12: (5, 6, 9, 8, 1, 2, 7, 4, 3),
    255: (9, 10, 11, 12, 13, 14, 15, 16, 1, 2, 3, 4, 5, 6, 7, 8, 17),
    256: (10, 19, 18, 17, 16, 15, 14, 13, 12, 1, 11, 9, 8, 7, 6, 5, 4, 3, 2),
}


@pytest.mark.parametrize(("number", "permutation"), PUBLISHED.items())
def test_published_values(number, permutation):
    assert sip.encode(number) == permutation
    assert sip.decode(permutation) == number


@seeded
@given(st.integers(1, 2**200))
def test_any_number_comes_back(number):
    permutation = sip.encode(number)
    assert len(permutation) == 2 * number.bit_length() + 1
    assert sip.decode(list(permutation)) == number


@pytest.mark.parametrize("number", [0, -4])
def test_numbers_start_at_one(number):
    with pytest.raises(CodecError, match="start at 1"):
        sip.encode(number)


@pytest.mark.parametrize(
    "labels",
    [(4, 5, 3, 1, 2), (3, 2, 1), (4, 7, 5, 1, 3, 6, 2), (2, 3, 1), (2, 1, 4, 3), (), (1,), (0, 9)],
)
def test_what_no_number_gives_is_rejected(labels):
    with pytest.raises(CodecError):
        sip.decode(labels)


def test_exactly_the_three_bit_numbers_decode_at_length_seven():
    decoded = []
    for labels in permutations(range(1, 8)):
        try:
            decoded.append(sip.decode(labels))
        except CodecError:
            continue
    assert sorted(decoded) == [4, 5, 6, 7]


def test_involutions_are_counted():
    assert [frames.count(n) for n in range(11)] == [
        1,
        1,
        2,
        4,
        10,
        26,
        76,
        232,
        764,
        2620,
        9496,
    ]


@pytest.mark.parametrize("length", range(8))
def test_involutions_are_ranked_in_lexicographic_order(length):
    labels = range(1, length + 1)
    expected = [p for p in permutations(labels) if all(p[p[i - 1] - 1] == i for i in labels)]
    assert [frames.unrank(length, r) for r in range(frames.count(length))] == expected
    assert [frames.rank(p) for p in expected] == list(range(len(expected)))


def test_the_ranks_in_issued_copies_never_change():
    assert frames.unrank(5, 0) == (1, 2, 3, 4, 5)
    assert frames.unrank(5, 10) == (2, 1, 3, 4, 5)
    assert frames.unrank(5, 25) == (5, 4, 3, 2, 1)
    assert frames.rank((4, 7, 6, 1, 5, 3, 2)) == 153


@seeded
@given(st.data(), st.integers(0, 60))
def test_any_rank_comes_back(data, length):
    rank = data.draw(st.integers(0, frames.count(length) - 1))
    assert frames.rank(frames.unrank(length, rank)) == rank


def test_ranks_and_permutations_out_of_range_are_rejected():
    for length, rank in [(5, 26), (5, -1), (-1, 0)]:
        with pytest.raises(CodecError):
            frames.unrank(length, rank)
    with pytest.raises(CodecError):
        frames.rank((2, 3, 1))


def test_the_forms_of_the_papers_example():
    cells = forms.to_1d(PUBLISHED[4])
    assert len(cells) == 49
    assert [place for place, cell in enumerate(cells, 1) if cell] == [4, 14, 20, 22, 33, 38, 44]
    assert forms.to_2d((2, 1, 3)) == ((0, 1, 0), (1, 0, 0), (0, 0, 1))


@seeded
@given(st.integers(1, 2**20))
def test_the_forms_come_back(number):
    permutation = sip.encode(number)
    assert forms.from_1d(forms.to_1d(permutation)) == permutation
    assert forms.from_2d(forms.to_2d(permutation)) == permutation


@pytest.mark.parametrize("drawn", ["*..", "**..", "*.*.", "....", ".*...**.."])
def test_cells_that_no_sip_gives_are_rejected(drawn):
    with pytest.raises(CodecError):
        forms.from_1d([cell == "*" for cell in drawn])
