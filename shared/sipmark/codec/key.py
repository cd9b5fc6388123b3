"""The secret from which every issued mark is drawn."""

import hashlib
import secrets
import sys
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

KEY_BYTES = 32


@dataclass(frozen=True)
class Key:
    """A marking key. Its `id` is safe to show and store; its `secret` is never printed."""

    secret: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.secret) != KEY_BYTES:
            raise ValueError(f"a key has {KEY_BYTES} bytes, not {len(self.secret)}")

    @classmethod
    def generate(cls) -> "Key":
        return cls(secrets.token_bytes(KEY_BYTES))

    @cached_property
    def id(self) -> str:
        return self.draw("id", 0, 8).hex()

    def draw(self, purpose: str, value: int, length: int) -> bytes:
        """Pseudorandom bytes, independent for each purpose and value (below 2**128)."""
        # A sponge has no length extension, so a secret prefix makes it a keyed MAC.
        message = self.secret + value.to_bytes(16, "big") + purpose.encode()
        return hashlib.shake_256(message).digest(length)

    def of_master(self, sha256: str) -> "Key":
        """A key for one master. It can be disclosed, as it says nothing of this key."""
        return Key(self.draw("master", int(sha256[:32], 16), KEY_BYTES))

    def seeds(self, numbers: Sequence[int]) -> bytes:
        """32 bytes for each copy. One can be disclosed, as it says nothing of any other."""
        blocks = array("Q", [0, 0, 0, 1]) * len(numbers)
        blocks[0::4] = blocks[2::4] = array("Q", numbers)
        if sys.byteorder == "big":
            blocks.byteswap()
        return self.enciphered("copies", memoryview(blocks).cast("B"))

    def enciphered(self, purpose: str, blocks: bytes | memoryview) -> bytes:
        """AES of each 16 bytes. Unlike `draw`, it serves a million copies in one call."""
        # Evidence discloses what a subclass's `draw` is asked for, and must never get this key.
        secret = Key.draw(self, purpose, 0, KEY_BYTES)
        return Cipher(algorithms.AES256(secret), modes.ECB()).encryptor().update(blocks)
