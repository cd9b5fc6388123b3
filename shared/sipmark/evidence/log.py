"""The log of seals: copies' records and other signed statements, each chained to the one before.

Nobody without a key can add an entry, and whoever takes one out leaves a gap that stays.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from hashlib import sha256
from typing import NamedTuple, Self

from sipmark.codec.key import Key
from sipmark.evidence.checkpoints import MerkleTree
from sipmark.evidence.seals import (
    Hex32,
    SealedRecord,
    Timestamp,
    canonical,
    is_signed_by,
    parsed,
    signer_of,
    timestamp,
)

NO_COPY = 0  # the `copy_id` of a statement


class Says(StrEnum):
    """The kinds of statement, each with what its subject is."""

    LAYOUT = "layout"  # a layout's digest: copies are marked by it
    FORGOTTEN = "forgotten"  # a copy's number: its person was erased on request
    KEY = "key"  # "ID SIGNER" of another key: it is ours too
    LOST = (
        "lost"  # likewise: its file is gone. Its entries may stay, but evidence cannot rest on it
    )
    ACCEPTED = "accepted"  # a fault of the log: a user has seen it, and chosen to go on
    UPGRADED = "upgraded"  # the `owners_digest` of 0.2.0's records: the chain starts after them


class Entry(NamedTuple):
    copy_id: int
    record: bytes  # a SealedRecord or a Statement, exactly as it was signed
    signature: bytes


@dataclass(frozen=True)
class Statement:
    """The names are those of the stored JSON."""

    says: Says
    subject: str
    signer: Hex32
    sealed_at: Timestamp
    previous: Hex32  # the hash of the entry before it

    @classmethod
    def signed(cls, key: Key, says: Says, subject: str, previous: bytes) -> Entry:
        signer = signer_of(key)
        made = cls(says, subject, signer.public.hex(), timestamp(), sha256(previous).hexdigest())
        record = canonical(vars(made))
        return Entry(NO_COPY, record, signer.sign("statement", record))

    @classmethod
    def in_entry(cls, entry: Entry) -> Self | None:
        """None unless the signer that it names has signed it. That may still be anybody."""
        try:
            said = parsed(cls, entry.record)
        except ValueError:
            return None
        signer = bytes.fromhex(said.signer)
        return said if is_signed_by(signer, "statement", entry.record, entry.signature) else None


def key_subject(key_id: str, signer: str) -> str:
    return f"{key_id} {signer}"


def owners_digest(copy_ids: Iterable[int]) -> str:
    """In release 0.2.0's records, only these show that one has replaced another."""
    return sha256(" ".join(map(str, copy_ids)).encode()).hexdigest()


def vouched_for(
    signers: Iterable[str], statements: Iterable[Statement], by_saying: Says = Says.KEY
) -> set[str]:
    """These signers, and those that they vouch for, directly or through others. All are in hex."""
    trusted = set(signers)
    links = [(s.signer, s.subject.partition(" ")[2]) for s in statements if s.says == by_saying]
    while more := {other for by, other in links if by in trusted} - trusted:
        trusted |= more
    return trusted


class LogCheck:
    """Reads the entries in order, and notes what is wrong with them.

    A fault is a sentence that stays the same as the log grows, so that it can be accepted.
    """

    def __init__(self, signers: Collection[str], vouched: Collection[str], checked: int) -> None:
        """The signatures of the first `checked` entries are left to the checkpoint over them.

        `signers` that are not `vouched` for are those of lost keys, on the database's word.
        """
        self.tree = MerkleTree(())
        self.planted: list[str] = []
        self.broken: list[str] = []
        self.accepted: set[str] = set()
        self._signers, self._vouched, self._checked = signers, vouched, checked
        self._owners: dict[int, int] = {}  # the copies' ids that the ledger must have, by number
        self._unchained_owners: list[int] = []
        self._is_vouched = False  # the chain has an entry whose key is surely ours
        self._unchained: dict[int, int] = {}  # the numbers in 0.2.0's records, by their copy's id
        self._previous, self._is_chained = sha256().hexdigest(), False

    def read(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            digest = sha256(entry.record).hexdigest()
            if (said := self._ours(entry)) is None:
                self.planted.append(f"Entry {digest[:12]} was not signed by any of your keys.")
            else:
                self._check_place(entry, said, digest)
                self._note(entry, said)
            self.tree.append(entry.record)
            self._previous = digest

    def missing(self, copies: Iterable[tuple[int, int]]) -> Iterator[str]:
        """`copies` are the ledger's, each as its number and its id."""
        unseen = set(self._owners)
        for number, copy_id in copies:
            unseen.discard(number)
            if self._owners.get(number, copy_id) != copy_id:
                yield f"Copy {number} has lost its latest seal to another row of the ledger."
        for number in sorted(unseen):
            yield f"Copy {number} was sealed, and is missing from the ledger."

    def _ours(self, entry: Entry) -> SealedRecord | Statement | None:
        said: SealedRecord | Statement | None
        if entry.copy_id == NO_COPY:
            said = Statement.in_entry(entry)
        else:
            try:
                said = parsed(SealedRecord, entry.record)
            except ValueError:
                return None
            signed = bytes.fromhex(said.signer), "record", entry.record, entry.signature
            if self.tree.size >= self._checked and not is_signed_by(*signed):
                return None
        return said if said and said.signer in self._signers else None

    def _check_place(self, entry: Entry, said: SealedRecord | Statement, digest: str) -> None:
        if said.previous is None:
            # A process of 0.2.0 that outlived the upgrade may have added it, but never twice.
            if self._is_chained and entry.record in self.tree:
                self.broken.append(f"Entry {digest[:12]} was put into the log a second time.")
        elif said.previous != self._previous:
            self.broken.append(
                f"What was sealed between entries {self._previous[:12]} and {digest[:12]}, "
                f"of {said.sealed_at}, is missing or changed."
            )
        if self._is_vouched and said.signer not in self._vouched:
            self.broken.append(f"Entry {digest[:12]} is of a lost key that you never vouched for.")
        self._is_chained |= said.previous is not None
        self._is_vouched |= said.previous is not None and said.signer in self._vouched

    def _note(self, entry: Entry, said: SealedRecord | Statement) -> None:
        if isinstance(said, Statement):
            if said.says == Says.ACCEPTED:
                self.accepted.add(said.subject)
            elif said.says == Says.UPGRADED:
                own = owners_digest(self._unchained_owners)
                if said.subject != own:
                    self.broken.append(f"Release 0.2.0's seals have other copies now ({own[:12]}).")
            return
        replaced = said.replaces
        if said.previous is None:
            replaced = self._unchained.get(entry.copy_id)
            self._unchained[entry.copy_id] = said.number
            self._unchained_owners.append(entry.copy_id)
        self._owners.pop(replaced or 0, None)
        self._owners[said.number] = entry.copy_id
