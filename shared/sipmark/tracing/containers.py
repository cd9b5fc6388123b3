"""Files that hold other files: archives, compressed files and e-mails. None is known by its name.

`unpacking` applies the limits, so content is handed over in pieces.
"""

import bz2
import email
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from email.message import Message
from email.policy import default as modern_headers
from io import BufferedIOBase
from pathlib import Path
from typing import IO, NamedTuple

from sipmark.errors import RefusedError
from sipmark.pdf.open.refusals import in_megabytes

UNPACK_IT = "Unpack it yourself, and trace its files."
# An e-mail is parsed in memory, where it takes several times its size.
MOST_MAIL_BYTES = 200 << 20
_MOST_TAR_HEADER_BYTES = 1 << 20  # these are read whole too
_PIECE = 1 << 20  # bytes that are unpacked at a time

_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_TAR_HEADERS = (b"x", b"X", b"g", b"L", b"K")  # the types of entry that describe the next one
_DECOMPRESSORS: dict[bytes, Callable[[Path], BufferedIOBase]] = {
    b"\x1f\x8b\x08": gzip.GzipFile,
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ\0": lzma.LZMAFile,
}
# A PDF may lie in these uncompressed, and would then be taken for the whole file.
_NOT_OPENED = {
    b"7z\xbc\xaf\x27\x1c": "7z archives",
    b"Rar!\x1a\x07": "RAR archives",
    b"\x28\xb5\x2f\xfd": "Zstandard files",
    b"MSCF": "CAB archives",
    b"!<arch>\n": "ar archives",
    b"07070": "cpio archives",
    b"\xd0\xcf\x11\xe0": "Outlook's messages or old Office files",
}
_MAIL = re.compile(
    rb"(\xef\xbb\xbf)?(From .*\n)?([\w-]+:.*\n([ \t].*\n)*+)*?"
    rb"(From|Received|Return-Path|Delivered-To|Message-ID|MIME-Version):",
    re.IGNORECASE,
)
_NEXT_IN_MAILBOX = re.compile(rb"^From \S+ .*\d\d:\d\d.*\n", re.MULTILINE)
# A file inside a message's text: as it is, in a data: URL, uuencoded, or as lines of Base64.
_ENCODED = re.compile(rb"%PDF-|;base64,|^begin \d{3} |(^[\w+/]{60,}+\r?\n){8}", re.MULTILINE)


class Member(NamedTuple):
    name: str  # as its container has it, so fit only to be shown
    pieces: Iterable[bytes]  # to be read before the next member is asked for


def members_of(path: Path, head: bytes, passwords: Sequence[str]) -> Iterator[Member] | None:
    """None unless the file, which begins with `head`, is a container. May raise RefusedError."""
    if is_tar(head):
        return _tar_members(path)
    if head.startswith(_ZIP_SIGNATURES):
        return _zip_members(path, passwords)
    return _mail_members(path) if _MAIL.match(head) else None


def decompressed(path: Path, head: bytes) -> Iterator[bytes] | None:
    """None unless the file is compressed as a whole."""

    def pieces(decompressor: Callable[[Path], BufferedIOBase]) -> Iterator[bytes]:
        with _damage_as_refusal("The compressed file"), decompressor(path) as content:
            yield from _pieces(content)

    known = (opener for start, opener in _DECOMPRESSORS.items() if head.startswith(start))
    return next(map(pieces, known), None)


def why_not_opened(head: bytes) -> RefusedError | None:
    """For a container that only other programs open."""
    kinds = (kind for start, kind in _NOT_OPENED.items() if head.startswith(start))
    return next((RefusedError(f"sipmark does not open {kind}", UNPACK_IT) for kind in kinds), None)


def is_tar(head: bytes) -> bool:
    """By its first header's checksum, since the oldest kind has no signature."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


@contextmanager
def _damage_as_refusal(what: str) -> Iterator[None]:
    try:
        yield
    except RefusedError:
        raise
    except Exception as error:  # The standard library's readers raise many kinds.
        raise RefusedError(f"{what} is damaged", "Fetch it again.") from error


def _pieces(content: IO[bytes] | BufferedIOBase) -> Iterator[bytes]:
    while piece := content.read(_PIECE):
        yield piece


def _zip_members(path: Path, passwords: Sequence[str]) -> Iterator[Member]:
    with _damage_as_refusal("The archive"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.file_size or not member.is_dir():
                yield Member(member.filename, _zip_pieces(archive, member, passwords))


def _zip_pieces(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, passwords: Sequence[str]
) -> Iterator[bytes]:
    unpack_it = "Unpack the archive yourself, and trace its files."
    # Python inflates the other methods with no limit on each piece.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RefusedError("A file in the archive is packed in an unusual way", unpack_it)
    for password in (None, *passwords):
        with _damage_as_refusal("A file in the archive"):
            try:
                with archive.open(member, pwd=password.encode() if password else None) as content:
                    yield from _pieces(content)
                return
            except NotImplementedError as error:
                raise RefusedError("A file in the archive cannot be unpacked", unpack_it) from error
            except RuntimeError:
                continue  # the wrong password
    raise RefusedError("The archive needs a password", "Give it with --password-file.")


class _BoundedTarInfo(tarfile.TarInfo):
    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size < 0 or (self.type in _TAR_HEADERS and self.size > _MOST_TAR_HEADER_BYTES):
            raise ValueError("The header's size is not plausible")
        return super()._proc_member(archive)  # type: ignore[misc,no-any-return]


def _tar_members(path: Path) -> Iterator[Member]:
    """Folders and links are empty members, so that they count towards the limit."""

    def pieces(member: tarfile.TarInfo) -> Iterator[bytes]:
        with _damage_as_refusal("A file in the archive"):
            if not (member.islnk() or member.issym()) and (content := archive.extractfile(member)):
                yield from _pieces(content)

    with (
        _damage_as_refusal("The archive"),
        path.open("rb") as file,
        tarfile.TarFile(fileobj=file, tarinfo=_BoundedTarInfo) as archive,
    ):
        yield from (Member(member.name, pieces(member)) for member in archive)
        # Python stops without a word at a damaged header, or where a second archive begins.
        file.seek(archive.offset)
        if any(piece.strip(b"\0") for piece in _pieces(file)):
            raise RefusedError("The rest of the archive cannot be read", UNPACK_IT)


def _mail_members(path: Path) -> Iterator[Member]:
    """Of one message or a mailbox, and of the messages that those forward."""
    with _damage_as_refusal("The e-mail"):
        if path.stat().st_size > MOST_MAIL_BYTES:
            cause = f"The e-mail is larger than {in_megabytes(MOST_MAIL_BYTES)}"
            raise RefusedError(cause, "Save its attachments, and trace those.")
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        for each in _NEXT_IN_MAILBOX.split(content) if content.startswith(b"From ") else [content]:
            for part in email.message_from_bytes(each, policy=modern_headers).walk():
                yield from _attached(part)


def _attached(part: Message) -> Iterator[Member]:
    """The message's own text can hold no mark, unless a file is encoded in it."""
    name = part.get_filename()
    if isinstance(content := part.get_payload(decode=True), bytes):
        is_text = part.get_content_maintype() == "text" and not name
        if not is_text or _ENCODED.search(content):
            yield Member(name or f"a part of type {part.get_content_type()}", [content])
    around = f"{part.preamble}\n{part.epilogue}".encode(errors="replace")
    if _ENCODED.search(around):
        yield Member("the text around the message's parts", [around])
