"""The encryption of single streams and strings, as the PDF standard security handler does it."""

import hashlib
from dataclasses import dataclass, field

from pikepdf import Pdf

_BLOCK = 16  # bytes, in AES


@dataclass(frozen=True)
class StreamCipher:
    method: str = "none"  # or "rc4", "aes", "aesv3"
    file_key: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, pdf: Pdf) -> "StreamCipher":
        if not pdf.is_encrypted:
            return cls()
        encryption = pdf.encryption
        return cls(
            encryption.stream_method.name if encryption.V >= 4 else "rc4", encryption.encryption_key
        )

    def sealed_length(self, length: int) -> int:
        return (length // _BLOCK + 2) * _BLOCK if self.method.startswith("aes") else length

    def seal(self, number: int, data: bytes) -> bytes:
        if not self.method.startswith("aes"):
            return self._apply(number, data, b"", forward=True)
        # Drawn from the data, so that making a copy twice gives the same bytes.
        iv = hashlib.sha256(self._key(number) + number.to_bytes(4) + data).digest()[:_BLOCK]
        padding = _BLOCK - len(data) % _BLOCK
        return iv + self._apply(number, data + bytes([padding]) * padding, iv, forward=True)

    def unseal(self, number: int, data: bytes) -> bytes:
        if not self.method.startswith("aes"):
            return self._apply(number, data, b"", forward=False)
        padded = self._apply(number, data[_BLOCK:], data[:_BLOCK], forward=False)
        return padded[: -padded[-1]]

    def resealed(self, number: int, data: bytes) -> bytes:
        """The same content with the AES vector that `seal` draws. Other data stays as it is."""
        if len(data) % _BLOCK or len(data) < 2 * _BLOCK:
            return data
        last = self._apply(number, data[-_BLOCK:], data[-2 * _BLOCK : -_BLOCK], forward=False)
        if not last[-1] or not last.endswith(last[-1:] * last[-1]):
            return data
        return self.seal(number, self.unseal(number, data))

    def _key(self, number: int) -> bytes:
        if self.method == "aesv3":
            return self.file_key
        salted = (
            self.file_key
            + number.to_bytes(5, "little")
            + (b"sAlT" if self.method == "aes" else b"")
        )
        return hashlib.md5(salted, usedforsecurity=False).digest()[: len(self.file_key) + 5]

    def _apply(self, number: int, data: bytes, iv: bytes, *, forward: bool) -> bytes:
        if self.method == "none":
            return data
        # Few masters are encrypted, so the others need not wait for this import.
        from cryptography.hazmat.decrepit.ciphers.algorithms import ARC4
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        key = self._key(number)
        if not iv and 8 * len(key) not in ARC4.key_sizes:
            return _rc4(key, data)
        cipher = Cipher(algorithms.AES(key), modes.CBC(iv)) if iv else Cipher(ARC4(key), None)
        context = cipher.encryptor() if forward else cipher.decryptor()
        return context.update(data) + context.finalize()


def _rc4(key: bytes, data: bytes) -> bytes:
    """For the odd key lengths that PDF allows and OpenSSL's wrapper does not."""
    state, j = list(range(256)), 0
    for i in range(256):
        j = (j + state[i] + key[i % len(key)]) & 255
        state[i], state[j] = state[j], state[i]
    result, i, j = bytearray(data), 0, 0
    for at in range(len(result)):
        i = (i + 1) & 255
        j = (j + state[i]) & 255
        state[i], state[j] = state[j], state[i]
        result[at] ^= state[(state[i] + state[j]) & 255]
    return bytes(result)
