"""The evidence archive: a ZIP file whose signed manifest lists every member with its hash."""

import hashlib
import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from pydantic import ValidationError

from sipmark.codec.key import Key
from sipmark.errors import RefusedError
from sipmark.evidence.seals import is_signed_by, signer_of, timestamp
from sipmark.records import Json

_COMMENT = b"sipmark evidence"
_MANIFEST, _SIGNATURE = "manifest.json", "manifest.signature"
# Limits on what a stranger's archive may cost. They are round numbers, far above honest evidence.
_MOST_BYTES = 16 << 30  # unpacked, in all
_MOST_READ_BYTES = 1 << 30  # of a member that is held in memory


class InvalidEvidenceError(RefusedError):
    """The archive does not show what it claims."""


@dataclass(frozen=True)
class VerifiedCopy:
    """What an archive was confirmed to show of a copy. The names are those of `verify --json`."""

    number: int
    recipient: str | None
    identifier: str | None
    columns: Mapping[str, str]
    title: str
    master: str
    methods: tuple[str, ...]
    false_match: float
    transferable: bool
    files: tuple[str, ...]
    sealed_at: str
    sealed_late: bool
    signer: str
    checkpoint_at: str | None


@dataclass(frozen=True)
class Verified:
    """What an archive was confirmed to show."""

    signer: str
    signer_confirmed: bool  # by a signer or a checkpoint that the user gave
    matches: tuple[VerifiedCopy, ...]
    on_trust: tuple[str, ...]  # what only the signer's word stands for
    found: Mapping[str, str]  # each found file's SHA-256, whether it carries a mark or not


def is_evidence(file: Path) -> bool:
    try:
        with ZipFile(file) as archive:
            return archive.comment == _COMMENT
    except (OSError, BadZipFile):
        return False


class ArchiveWriter:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._hashes: dict[str, str] = {}

    def add(self, name: str, content: bytes | Json) -> None:
        data = content if isinstance(content, bytes) else _readable(content)
        self._archive.writestr(name, data)
        self._hashes[name] = hashlib.sha256(data).hexdigest()

    def add_file(self, name: str, file: Path) -> None:
        with file.open("rb") as found, self._archive.open(name, "w", force_zip64=True) as member:
            shutil.copyfileobj(found, member)
            found.seek(0)
            self._hashes[name] = hashlib.file_digest(found, "sha256").hexdigest()

    def sign(self, key: Key, case: Json) -> None:
        signer = signer_of(key)
        about = {"evidence": 2, "made_at": timestamp(), "signer": signer.public.hex()}
        manifest = _readable(about | case | {"members": self._hashes})
        self._archive.writestr(_MANIFEST, manifest)
        self._archive.writestr(_SIGNATURE, signer.sign("evidence", manifest).hex())


@contextmanager
def writing(target: Path) -> Iterator[ArchiveWriter]:
    with ZipFile(target, "w", ZIP_DEFLATED) as archive:
        archive.comment = _COMMENT
        yield ArchiveWriter(archive)


class ArchiveReader:
    """An archive whose signature and hashes are right."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise InvalidEvidenceError(f"The archive unpacks to more than {_MOST_BYTES >> 30} GB")
        signed = self.read(_MANIFEST)
        self.signed = signed
        self.manifest: Json = json.loads(signed)
        if self.manifest["evidence"] not in (1, 2):
            raise InvalidEvidenceError("A later release made this archive", "Upgrade sipmark.")
        self.signer = bytes.fromhex(self.manifest["signer"])
        signature = bytes.fromhex(self.read(_SIGNATURE).decode())
        if not is_signed_by(self.signer, "evidence", signed, signature):
            raise InvalidEvidenceError("The manifest has changed since it was signed")
        listed = self.manifest["members"]
        present = [name for name in archive.namelist() if not name.endswith("/")]
        if sorted(present) != sorted([*listed, _MANIFEST, _SIGNATURE]):
            raise InvalidEvidenceError("The archive's members are not those of its manifest")
        for name, sha256 in listed.items():
            with archive.open(name) as member:
                if _sha256(member) != sha256:
                    raise InvalidEvidenceError(f"{name} has changed since the archive was signed")

    def __contains__(self, name: str) -> bool:
        return name in self.manifest["members"]

    def read(self, name: str) -> bytes:
        if self._archive.getinfo(name).file_size > _MOST_READ_BYTES:
            raise InvalidEvidenceError(f"{name} is larger than evidence can be")
        return self._archive.read(name)

    def read_json(self, name: str) -> Json:
        return dict(json.loads(self.read(name)))

    def unpack(self, name: str, target: Path) -> Path:
        """The caller chooses the path, never the archive."""
        with self._archive.open(name) as member, target.open("wb") as file:
            shutil.copyfileobj(member, file)
        return target


@contextmanager
def reading(file: Path) -> Iterator[ArchiveReader]:
    """Anything in the archive that is missing or malformed makes it invalid."""
    try:
        with ZipFile(file) as archive:
            yield ArchiveReader(archive)
    except OSError as error:
        raise InvalidEvidenceError(f"Cannot read it: {error.strerror or error}") from error
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "text"
        cause = f"The archive's {field:.100} is not valid ({first['msg']:.100})"
        raise InvalidEvidenceError(cause) from error
    except (
        BadZipFile, EOFError, zlib.error, RuntimeError, LookupError, TypeError, ValueError,
        AttributeError, OverflowError,
    ) as error:  # fmt: skip
        cause = f"It is not a whole evidence archive ({error!s:.100})"
        raise InvalidEvidenceError(cause) from error


def _readable(content: Json) -> bytes:
    return json.dumps(content, indent=1).encode()


def _sha256(member: IO[bytes]) -> str:
    digest = hashlib.sha256()
    while piece := member.read(1 << 20):
        digest.update(piece)
    return digest.hexdigest()
