"""Checkpoints: the signed root of a Merkle tree (RFC 9162) over all sealed records, in order."""

import base64
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

from pymerkle import BaseMerkleTree, InvalidProof, MerkleProof, verify_inclusion

from sipmark.codec.key import Key
from sipmark.evidence.seals import Json, is_signed_by, signer_of, timestamp

_HASH_BYTES = 32
_WRITTEN = re.compile(
    r"sipmark-checkpoint/1/(\d{1,18})/([\dT:-]{19}Z)/([\w-]{43})/([\w-]{43})/([\w-]{86})", re.ASCII
)


class RecordTree(BaseMerkleTree):  # type: ignore[misc]
    """It keeps the records' hashes alone, so a million take 32 MB."""

    def __init__(self, records: Iterable[bytes]) -> None:
        super().__init__("sha256", capacity=16 << 20)
        self._hashes = bytearray()
        for record in records:
            self._hashes += self.hash_buff(record)

    def proof(self, position: int, size: int) -> Json:
        """That the record at `position`, from 1, is among the first `size`."""
        return dict(self.prove_inclusion(position, size).serialize())

    def _encode_entry(self, data: bytes) -> bytes:
        return data

    def _store_leaf(self, data: bytes, digest: bytes) -> int:
        self._hashes += digest
        return self._get_size()

    def _get_leaf(self, index: int) -> bytes:
        return bytes(self._hashes[(index - 1) * _HASH_BYTES : index * _HASH_BYTES])

    def _get_leaves(self, offset: int, width: int) -> Iterable[bytes]:
        return map(self._get_leaf, range(offset + 1, offset + width + 1))

    def _get_size(self) -> int:
        return len(self._hashes) // _HASH_BYTES


@dataclass(frozen=True)
class Checkpoint:
    records: int
    made_at: str
    root: bytes
    signer: bytes
    signature: bytes = b""

    @classmethod
    def make(cls, key: Key, tree: RecordTree) -> Self:
        signer = signer_of(key)
        unsigned = cls(tree.get_size(), timestamp(), tree.get_root(), signer.public)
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

    @property
    def _message(self) -> str:
        parts = self.records, self.made_at, as_text(self.root), as_text(self.signer)
        return "sipmark-checkpoint/1/" + "/".join(map(str, parts))

    @property
    def is_genuine(self) -> bool:
        return is_signed_by(self.signer, "checkpoint", self._message.encode(), self.signature)

    def begins(self, tree: RecordTree) -> bool:
        """Whether the tree still starts with the records that it had then."""
        return bool(self.records <= tree.get_size() and tree.get_root(self.records) == self.root)

    def includes(self, record: bytes, proof: Json) -> bool:
        leaf = RecordTree([record]).get_leaf(1)
        try:
            path = MerkleProof.deserialize(proof)
            verify_inclusion(leaf, self.root, path, size=self.records, algorithm="sha256")
        except InvalidProof:
            return False
        return True


def as_text(value: bytes) -> str:
    return base64.urlsafe_b64encode(value).decode().rstrip("=")
