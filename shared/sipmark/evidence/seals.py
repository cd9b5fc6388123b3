"""A copy's sealed record: who got which number, signed when the copy was ordered.

The record holds hashes in place of the person and the marks. So the person can be forgotten, and
the marks stay secret until evidence needs them. docs/evidence.md gives the format, which is stored.
"""

import hashlib
import json
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, cached_property, lru_cache
from typing import Annotated, Any, Literal, Self, TypeVar, cast

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import StringConstraints, TypeAdapter

from sipmark.codec.key import Key
from sipmark.records import Json

Hex32 = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]  # a hash or a public key
KeyId = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{16}$")]
Timestamp = Annotated[str, StringConstraints(pattern=r"^[0-9]{4}(-[0-9]{2}){2}T[0-9:]{8}Z$")]
_Parsed = TypeVar("_Parsed")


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


def parsed(kind: type[_Parsed], text: bytes) -> _Parsed:
    """A dataclass from JSON whose every field has exactly its type and form, or a ValueError."""
    return cast(_Parsed, _adapter(cast(Any, kind)).validate_json(text, strict=True))


_adapter = cache(TypeAdapter[Any])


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

    seal: Literal[1, 2]  # 1 is of release 0.2.0, and lacks the last three fields
    number: int
    master: Hex32
    format: int
    key: KeyId
    signer: Hex32
    person: Hex32  # from `person_digest`
    marks: Hex32  # from `marks_digest`
    sealed_at: Timestamp
    late: bool
    previous: Hex32 | None = None  # the hash of the entry before it in the log
    replaces: int | None = None  # the number that the copy had before, which no file carries
    sealed_layout: bool = False  # its master's layout is sealed before the copy is written


@dataclass(frozen=True)
class Seal:
    record: bytes  # a SealedRecord, exactly as it was signed
    signature: bytes
    salt: bytes | None = field(repr=False)  # None once the person is forgotten

    @classmethod
    def make(
        cls,
        key: Key,
        issue: Issue,
        previous: bytes,
        *,
        late: bool = False,
        earlier: SealedRecord | None = None,
    ) -> Self:
        """To follow the entry `previous`. `earlier` is the record that it amends."""
        salt = secrets.token_bytes(16)
        record = SealedRecord(
            seal=2,
            number=issue.number,
            master=issue.master,
            format=issue.format_version,
            key=key.id,
            signer=signer_of(key).public.hex(),
            person=person_digest(salt, issue.person),
            marks=marks_digest(key, issue.master, issue.number),
            sealed_at=timestamp(),
            late=late,
            previous=hashlib.sha256(previous).hexdigest(),
            replaces=earlier.number if earlier and earlier.number != issue.number else None,
            sealed_layout=earlier.sealed_layout if earlier else not late,
        )
        written = canonical(vars(record))
        return cls(written, signer_of(key).sign("record", written), salt)

    @cached_property
    def says(self) -> SealedRecord:
        """Not to be trusted before `covers` has passed."""
        return parsed(SealedRecord, self.record)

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
