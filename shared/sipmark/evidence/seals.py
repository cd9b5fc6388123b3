"""A copy's sealed record: who got which number, signed when the copy was ordered.

The record holds hashes in place of the person and the marks. So the person can be forgotten, and
the marks stay secret until evidence needs them. docs/evidence.md gives the format, which is stored.
"""

import hashlib
import json
import secrets
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import cached_property, lru_cache
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from sipmark.codec.key import Key
from sipmark.records import Json


class Signer:
    """The Ed25519 key that goes with a marking key. `purpose` keeps kinds of message apart."""

    def __init__(self, key: Key) -> None:
        self._private = Ed25519PrivateKey.from_private_bytes(key.draw("seal", 0, 32))
        self.public = self._private.public_key().public_bytes_raw()

    def sign(self, purpose: str, message: bytes) -> bytes:
        return self._private.sign(f"sipmark {purpose}\n".encode() + message)


signer_of = lru_cache(maxsize=16)(Signer)


def is_signed_by(public: bytes, purpose: str, message: bytes, signature: bytes) -> bool:
    try:
        signer = Ed25519PublicKey.from_public_bytes(public)
        signer.verify(signature, f"sipmark {purpose}\n".encode() + message)
    except (InvalidSignature, ValueError):
        return False
    return True


def canonical(value: Json) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def person_digest(salt: bytes, person: Json) -> str:
    """Empty fields are left out, so that a later release can add more."""
    filled = {name: value for name, value in person.items() if value}
    return hashlib.sha256(salt + canonical(filled)).hexdigest()


def marks_digest(key: Key, master: str, number: int) -> str:
    """A hash of the keyed bytes from which this copy's marks follow. It needs no layout."""
    tag = key.draw("tag", number, 16)
    drawn = (
        tag,
        key.draw("mask", int.from_bytes(tag) >> 46, 16),
        key.draw("rows", 33, 8 * 33),
        key.draw("columns", 33, 8 * 33),
        key.draw("frames", number, 64),
        key.of_master(master).secret,
        key.seeds([number]),
    )
    return hashlib.sha256(b"".join(drawn)).hexdigest()


@dataclass(frozen=True)
class Issue:
    """What the ledger says of a copy."""

    number: int
    master: str
    format_version: int
    person: Json  # all that `forget` erases


@dataclass(frozen=True)
class SealedRecord:
    """What a seal signs. The names are those of the stored JSON."""

    number: int
    master: str
    format: int
    key: str  # its id
    signer: str  # the public key, in hex
    person: str  # from `person_digest`
    marks: str  # from `marks_digest`
    sealed_at: str
    late: bool

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        stored = json.loads(record)
        return cls(*(stored[each.name] for each in fields(cls)))

    def to_bytes(self) -> bytes:
        return canonical({"seal": 1, **vars(self)})


@dataclass(frozen=True)
class Seal:
    record: bytes  # a SealedRecord, exactly as it was signed
    signature: bytes
    salt: bytes | None = field(repr=False)  # None once the person is forgotten

    @classmethod
    def make(cls, key: Key, issue: Issue, *, late: bool = False) -> Self:
        salt = secrets.token_bytes(16)
        record = SealedRecord(
            number=issue.number,
            master=issue.master,
            format=issue.format_version,
            key=key.id,
            signer=signer_of(key).public.hex(),
            person=person_digest(salt, issue.person),
            marks=marks_digest(key, issue.master, issue.number),
            sealed_at=timestamp(),
            late=late,
        ).to_bytes()
        return cls(record, signer_of(key).sign("record", record), salt)

    @cached_property
    def says(self) -> SealedRecord:
        """Not to be trusted before `covers` has passed."""
        return SealedRecord.from_bytes(self.record)

    def covers(self, issue: Issue, public: bytes) -> bool:
        """Whether this signer sealed exactly this."""
        if not is_signed_by(public, "record", self.record, self.signature):
            return False
        sealed = self.says.number, self.says.master, self.says.format
        if sealed != (issue.number, issue.master, issue.format_version):
            return False
        if self.salt is None:
            return not any(issue.person.values())
        return self.says.person == person_digest(self.salt, issue.person)
