"""Checkpoints: the signed root of a Merkle tree over all sealed records, in order.

The tree, and the proofs that a record is in it, are those of RFC 9162, section 2.1.
"""

import base64
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Self

from sipmark.codec.key import Key
from sipmark.evidence.seals import is_signed_by, signer_of, timestamp
from sipmark.records import Json

_HASH_BYTES = 32
# Subtrees of this many leaves or more are hashed once, since the proofs for many checkpoints share
# them. Smaller ones are quick to hash again, and keeping them all would take most of the memory.
_KEPT_FROM_LEAVES = 256
_WRITTEN = re.compile(
    r"sipmark-checkpoint/1/(\d{1,18})/([\dT:-]{19}Z)/([\w-]{43})/([\w-]{43})/([\w-]{86})", re.ASCII
)


class MerkleTree:
    """It keeps the records' hashes alone, so a million take 32 MB."""

    def __init__(self, records: Iterable[bytes]) -> None:
        self._leaves = bytearray()
        self._kept: dict[tuple[int, int], bytes] = {}
        for record in records:
            self.append(record)

    def append(self, record: bytes) -> None:
        self._leaves += _leaf_hash(record)

    @property
    def size(self) -> int:
        return len(self._leaves) // _HASH_BYTES

    def __contains__(self, record: bytes) -> bool:
        return _leaf_hash(record) in self._leaves

    def position(self, record: bytes) -> int:
        """From 1."""
        return self._leaves.index(_leaf_hash(record)) // _HASH_BYTES + 1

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
        return [self._hash(start, end) for start, end in _siblings(index, size)]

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


@dataclass(frozen=True)
class Checkpoint:
    records: int
    made_at: str
    root: bytes
    signer: bytes
    signature: bytes = b""

    @classmethod
    def make(cls, key: Key, tree: MerkleTree) -> Self:
        signer = signer_of(key)
        unsigned = cls(tree.size, timestamp(), tree.root(tree.size), signer.public)
        return replace(unsigned, signature=signer.sign("checkpoint", unsigned._message.encode()))

    @classmethod
    def find_in(cls, text: str) -> Self | None:
        """The first one in any text that holds it, such as an audit's report or its webhook."""
        if found := _WRITTEN.search(text):
            hashes = (base64.urlsafe_b64decode(part + "==") for part in found.groups()[2:])
            return cls(int(found[1]), found[2], *hashes)
        return None

    def __str__(self) -> str:
        return f"{self._message}/{as_text(self.signature)}"

    def as_json(self) -> Json:
        return {
            "checkpoint": str(self),
            "records": self.records,
            "made_at": self.made_at,
            "signer": as_text(self.signer),
        }

    @property
    def _message(self) -> str:
        parts = self.records, self.made_at, as_text(self.root), as_text(self.signer)
        return "sipmark-checkpoint/1/" + "/".join(map(str, parts))

    @property
    def is_genuine(self) -> bool:
        return is_signed_by(self.signer, "checkpoint", self._message.encode(), self.signature)

    def begins(self, tree: MerkleTree) -> bool:
        """Whether the tree still starts with the records that it had then."""
        return self.records <= tree.size and tree.root(self.records) == self.root

    def includes(self, record: bytes, proof: Json) -> bool:
        """`proof` is from `inclusion_proof`. The size is ours, and the sides follow from it."""
        leaf, *path = map(bytes.fromhex, proof["path"])
        index = proof["metadata"]["index"] - 1
        return leaf == _leaf_hash(record) and is_included(
            record, index, self.records, path, self.root
        )


def inclusion_proof(tree: MerkleTree, position: int, size: int) -> Json:
    """That the record at `position`, from 1, is among the first `size`, as archives store it.

    The path starts with the record's own hash. Only the verifier of 0.2.0 reads `rule`, which has
    a 1 for each sibling on the left.
    """
    index = position - 1
    return {
        "type": "inclusion",
        "metadata": {"algorithm": "sha256", "security": True, "size": size, "index": position},
        "rule": [*(int(start < index) for start, _ in _siblings(index, size)), 0],
        "path": [digest.hex() for digest in (tree.leaf(index), *tree.inclusion_path(index, size))],
    }


def as_text(value: bytes) -> str:
    return base64.urlsafe_b64encode(value).decode().rstrip("=")


def signer_in(text: str) -> bytes | None:
    """As `key list` shows it, or in hex as a manifest does."""
    if re.fullmatch(r"[\w-]{43}", text := text.strip(), re.ASCII):
        return base64.urlsafe_b64decode(text + "=")
    return bytes.fromhex(text) if re.fullmatch("[0-9a-fA-F]{64}", text) else None


def is_included(record: bytes, index: int, size: int, path: Sequence[bytes], root: bytes) -> bool:
    """Whether `path` shows the record at `index` in the tree that has this size and root."""
    if not 0 <= index < size or len(path) != len(spans := _siblings(index, size)):
        return False
    digest = _leaf_hash(record)
    for (start, _), other in zip(spans, path, strict=True):
        digest = _node_hash(other, digest) if start < index else _node_hash(digest, other)
    return digest == root


def _siblings(index: int, size: int) -> list[tuple[int, int]]:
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


def _leaf_hash(record: bytes) -> bytes:
    return sha256(b"\x00" + record).digest()


def _node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def _split(start: int, end: int) -> int:
    """The left subtree takes the largest power of two that leaves the right one a leaf."""
    return start + (1 << ((end - start - 1).bit_length() - 1))
