"""The Merkle tree of RFC 9162, section 2.1: its root, and proofs that a record is in it."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

_HASH_BYTES = 32
# Subtrees of this many leaves or more are hashed once, since the proofs for many checkpoints share
# them. Smaller ones are quick to hash again, and keeping them all would take most of the memory.
_KEPT_FROM_LEAVES = 256


class MerkleTree:
    """It keeps the records' hashes alone, so a million take 32 MB."""

    def __init__(self, records: Iterable[bytes]) -> None:
        self._leaves = bytearray()
        for record in records:
            self._leaves += leaf_hash(record)
        self.size = len(self._leaves) // _HASH_BYTES
        self._kept: dict[tuple[int, int], bytes] = {}

    def root(self, size: int) -> bytes:
        """The root of the tree of the first `size` records."""
        if not 0 <= size <= self.size:
            raise ValueError(f"The tree has {self.size} records, not {size}")
        return self._hash(0, size) if size else sha256().digest()

    def leaf(self, index: int) -> bytes:
        return bytes(self._leaves[index * _HASH_BYTES : (index + 1) * _HASH_BYTES])

    def inclusion_path(self, index: int, size: int) -> list[bytes]:
        """The hashes that lead from the record at `index`, from 0, up to `root(size)`."""
        if size > self.size:
            raise ValueError(f"The tree has {self.size} records, not {size}")
        return [self._hash(start, end) for start, end in siblings(index, size)]

    def _hash(self, start: int, end: int) -> bytes:
        if end - start == 1:
            return self.leaf(start)
        if kept := self._kept.get((start, end)):
            return kept
        middle = _split(start, end)
        digest = _node_hash(self._hash(start, middle), self._hash(middle, end))
        if end - start >= _KEPT_FROM_LEAVES:
            self._kept[start, end] = digest
        return digest


def is_included(record: bytes, index: int, size: int, path: Sequence[bytes], root: bytes) -> bool:
    """Whether `path` shows the record at `index` in the tree that has this size and root."""
    if not 0 <= index < size or len(path) != len(spans := siblings(index, size)):
        return False
    digest = leaf_hash(record)
    for (start, _), other in zip(spans, path, strict=True):
        digest = _node_hash(other, digest) if start < index else _node_hash(digest, other)
    return digest == root


def siblings(index: int, size: int) -> list[tuple[int, int]]:
    """The start and end of each subtree beside the way from a leaf up to the root."""
    if not 0 <= index < size:
        raise ValueError(f"A tree of {size} records has none at {index}")
    spans, start, end = [], 0, size
    while end - start > 1:
        middle = _split(start, end)
        if index < middle:
            spans.append((middle, end))
            end = middle
        else:
            spans.append((start, middle))
            start = middle
    return spans[::-1]


def leaf_hash(record: bytes) -> bytes:
    return sha256(b"\x00" + record).digest()


def _node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def _split(start: int, end: int) -> int:
    """The left subtree takes the largest power of two that leaves the right one a leaf."""
    return start + (1 << ((end - start - 1).bit_length() - 1))
