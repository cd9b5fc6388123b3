from contextlib import suppress
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sipmark.codec import frames, rpg, sip
from sipmark.codec.sip import CodecError

seeded = settings(derandomize=True, deadline=None, max_examples=60)

GRAPHS = [
    # Bento and others' worked examples, then the paper's two permutations.
    (1, sip.encode(43), (10, 8, 6, 6, 6, 8, 14, 10, 14, 13, 14, 14, 14)),
    (1, sip.encode(37), (9, 6, 5, 5, 6, 8, 14, 9, 11, 14, 13, 14, 14)),
    (1, sip.encode(349), (13, 11, 9, 9, 9, 8, 8, 9, 11, 20, 13, 20, 17, 20, 20, 20, 19, 20, 20)),
    (1, (4, 7, 6, 1, 5, 3, 2), (6, 3, 5, 8, 6, 7, 8)),
    (1, (4, 5, 3, 1, 2), (3, 3, 5, 6, 6)),
    (1, (2, 3, 1), (3, 4, 4)),
    # RPG-II has no published example: these pin the reconstruction.
    (2, (4, 7, 6, 1, 5, 3, 2), (4, 3, 5, 8, 6, 7, 8)),
    (2, (4, 5, 3, 1, 2), (3, 5, 4, 6, 6)),
    (2, sip.encode(43), (7, 8, 6, 12, 13, 10, 14, 9, 14, 11, 14, 14, 14)),
]


@pytest.mark.parametrize(("variant", "permutation", "back"), GRAPHS)
def test_known_graphs(variant, permutation, back):
    assert rpg.encode(permutation, variant) == back
    assert rpg.decode(back, variant) == permutation


@seeded
@given(st.data(), st.integers(1, 40), st.sampled_from(rpg.VARIANTS))
def test_any_involution_comes_back(data, length, variant):
    rank = data.draw(st.integers(0, frames.count(length) - 1))
    permutation = frames.unrank(length, rank)
    assert rpg.decode(rpg.encode(permutation, variant), variant) == permutation


@pytest.mark.parametrize(("variant", "expected"), [(1, 720), (2, 76)])
def test_as_many_graphs_decode_as_there_are_permutations_to_encode(variant, expected):
    decoded = []
    for back in product(*(range(node + 1, 8) for node in range(1, 7))):
        with suppress(CodecError):
            decoded.append(rpg.decode(back, variant))
    assert len(decoded) == len(set(decoded)) == expected


@pytest.mark.parametrize(
    ("function", "labels", "variant"),
    [
        (rpg.encode, (1, 1), 1),
        (rpg.encode, (2, 3, 1), 2),
        (rpg.encode, (1,), 3),
        (rpg.decode, (1, 3), 1),
        (rpg.decode, (2, 4), 1),
        (rpg.decode, (-1, 3), 2),
    ],
)
def test_bad_input_is_rejected(function, labels, variant):
    with pytest.raises(CodecError):
        function(labels, variant)


def test_references_keep_an_edge_that_repeats_the_path():
    assert rpg.references((3, 3, 5, 6, 6)) == [[], [0], [1], [2, 1, 2], [3], [4, 3], [5, 4, 5, 0]]


@seeded
@given(st.permutations(range(1, 14)), st.randoms(use_true_random=False))
def test_a_graph_is_read_whatever_its_names_and_order(permutation, random):
    back = rpg.encode(permutation)
    names = random.sample("abcdefghijklmnopqrstuvwxyz", 15)
    graph = {
        names[node]: [names[lower] for lower in random.sample(lowers, len(lowers))]
        for node, lowers in enumerate(rpg.references(back))
    }
    assert rpg.from_references(names[-1], graph.__getitem__, 15) == back
    with pytest.raises(CodecError, match="more than 14 nodes"):
        rpg.from_references(names[-1], graph.__getitem__, 14)


def test_any_lost_or_added_reference_is_noticed():
    whole = rpg.references(rpg.encode(sip.encode(4)))
    for node, other in product(range(9), repeat=2):
        altered = [[*whole[node], other]]
        if other < len(whole[node]):
            altered.append(whole[node][:other] + whole[node][other + 1 :])
        for lowers in altered:
            graph = dict(enumerate(whole)) | {node: lowers}
            with pytest.raises(CodecError):
                rpg.from_references(8, graph.__getitem__, 100)


@seeded
@given(st.lists(st.lists(st.integers(0, 4), max_size=4), min_size=5, max_size=5))
def test_junk_is_rejected_or_is_a_graph(graph):
    with suppress(CodecError):
        back = rpg.from_references(0, graph.__getitem__, 5)
        assert len(rpg.references(back)[-1]) == len(graph[0])


@pytest.mark.parametrize(
    "refs", [lambda n: [n + 1], lambda n: [n], lambda n: [], lambda n: [1] * 99]
)
def test_endless_empty_and_circular_references_are_rejected(refs):
    with pytest.raises(CodecError):
        rpg.from_references(0, refs, 20)
