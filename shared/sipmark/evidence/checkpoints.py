"""Checkpoints: the signed root of a Merkle tree (RFC 9162) over all sealed records, in order."""

import base64
import re
from dataclasses import dataclass, replace
from typing import Self

from sipmark.codec.key import Key
from sipmark.evidence import merkle
from sipmark.evidence.merkle import MerkleTree
from sipmark.evidence.seals import is_signed_by, signer_of, timestamp
from sipmark.records import Json

_WRITTEN = re.compile(
    r"sipmark-checkpoint/1/(\d{1,18})/([\dT:-]{19}Z)/([\w-]{43})/([\w-]{43})/([\w-]{86})", re.ASCII
)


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
        return leaf == merkle.leaf_hash(record) and merkle.is_included(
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
        "rule": [*(int(start < index) for start, _ in merkle.siblings(index, size)), 0],
        "path": [digest.hex() for digest in (tree.leaf(index), *tree.inclusion_path(index, size))],
    }


def as_text(value: bytes) -> str:
    return base64.urlsafe_b64encode(value).decode().rstrip("=")
