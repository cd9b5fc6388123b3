import json
from hashlib import sha256
from pathlib import Path
from zipfile import ZipFile

import pytest

from sipmark.evidence.checkpoints import Checkpoint, MerkleTree, inclusion_proof, is_included

RECORDS = [b"record %d" % number for number in range(600)]
TREE = MerkleTree(RECORDS)
RELEASE = Path(__file__).parents[1] / "release/0.2.0"


def node(left, right):
    return sha256(b"\x01" + left + right).digest()


def test_the_tree_of_seven_is_that_of_the_rfc():
    # The letters are those of RFC 9162, section 2.1.5.
    a, b, c, d, e, f, j = (sha256(b"\x00" + record).digest() for record in RECORDS[:7])
    g, h, i = node(a, b), node(c, d), node(e, f)
    k, l = node(g, h), node(i, j)  # noqa: E741

    roots = [TREE.root(size) for size in (0, 1, 3, 4, 7)]
    assert roots == [sha256(b"").digest(), a, node(g, c), k, node(k, l)]
    paths = [TREE.inclusion_path(index, 7) for index in (0, 3, 4, 6)]
    assert paths == [[b, h, l], [c, g, l], [f, j, k], [i, k]]


@pytest.mark.parametrize("size", [1, 2, 3, 8, 13, 256, 257, 600])
def test_a_path_proves_only_its_own_record_and_place(size):
    root = TREE.root(size)
    assert root == MerkleTree(RECORDS[:size]).root(size)
    for index in {0, size // 3, size // 2, size - 1}:
        record, path = RECORDS[index], TREE.inclusion_path(index, size)
        assert is_included(record, index, size, path, root)
        assert not is_included(b"another", index, size, path, root)
        assert not is_included(record, index, size, [*path, root], root)
        assert not is_included(record, index, size, path, TREE.root(size - 1))
        for wrong in (index - 1, index + 1, -1, size):
            assert not is_included(record, wrong, size, path, root)


@pytest.mark.parametrize(("index", "size"), [(7, 7), (-1, 7), (0, 601)])
def test_there_is_no_path_outside_the_tree(index, size):
    with pytest.raises(ValueError, match="records"):
        TREE.inclusion_path(index, size)


def test_a_released_proof_holds_and_new_ones_have_its_form():
    checkpoint = Checkpoint.find_in((RELEASE / "checkpoint.txt").read_text())
    with ZipFile(RELEASE / "evidence.zip") as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("record.json"))
        stored = json.loads(archive.read(name))
    record, proof = stored["record"].encode(), stored["checkpoint_proofs"]["9"]

    assert checkpoint.includes(record, proof)
    assert not checkpoint.includes(record + b" ", proof)
    new = inclusion_proof(MerkleTree([record, *RECORDS]), 1, 9)
    assert new | {"path": new["path"][0]} == proof | {"path": proof["path"][0]}
    assert inclusion_proof(TREE, 3, 7)["rule"] == [0, 1, 0, 0]
