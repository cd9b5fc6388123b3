"""Opening a found file into its parts: itself, an archive's members, a PDF's attachments.

Members are written to numbered files in a temporary folder. The names that an archive gives them
are never used as paths.
"""

import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pymupdf

from sipmark.errors import RefusedError
from sipmark.imaging.loading import count_pictures, is_picture
from sipmark.pdf.open import refusals
from sipmark.pdf.open.refusals import OverLimitError
from sipmark.pdf.open.viewing import attachments, view_pdf
from sipmark.scratch import scratch_folder

# Limits for one found file, against archive bombs. docs/verdicts.md lists them.
MOST_MEMBERS = 2000
MOST_DEPTH = 3  # a PDF in a ZIP is at depth 1
MOST_UNPACKED_BYTES = 2 << 30
# Bytes that are unpacked at a time.
_PIECE = 1 << 20
# Bytes in which a PDF's header is looked for, since viewers allow junk before it.
_HEAD = 4096
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")


@dataclass(frozen=True)
class Part:
    """One PDF or picture. One that cannot be read counts as a page, so it is not overlooked."""

    path: Path
    first_page: int  # among all pages of the found file, from 0
    pages: int
    is_picture: bool = False
    refusal: str | None = None
    is_attached: bool = False  # to a PDF


class FoundFile(ExitStack):
    def __init__(self, path: Path, passwords: Sequence[str] = ()) -> None:
        super().__init__()
        self.path, self.passwords = path, passwords
        self.parts: list[Part] = []
        self._members = self._unpacked = self._open_pdfs = 0
        self._folder: Path | None = None
        self._viewing = self.enter_context(ExitStack())
        self._viewed: tuple[Path, pymupdf.Document] | None = None

    def __enter__(self) -> "FoundFile":
        try:
            self._add(self.path, 0)
        except OverLimitError as error:
            # What came before is still traced, or adding members would be a way to escape.
            self._add_part(self.path, refusal=str(error))
        except BaseException:
            self.close()
            raise
        if not self.parts:
            self._add_part(self.path, refusal="The archive holds no PDF or picture.")
        return self

    def part_with(self, page: int) -> Part:
        return next(part for part in reversed(self.parts) if part.first_page <= page)

    def document(self, path: Path) -> pymupdf.Document:
        """A PDF among the parts. It stays open until another is asked for."""
        if self._viewed is None or self._viewed[0] != path:
            self._viewed = None
            self._viewing.close()
            self._viewed = path, self._viewing.enter_context(view_pdf(path, self.passwords))
        return self._viewed[1]

    def _add_part(
        self, path: Path, pages: int = 1, *, is_picture: bool = False, refusal: str | None = None
    ) -> None:
        first = self.parts[-1].first_page + self.parts[-1].pages if self.parts else 0
        if first + pages > refusals.MOST_PAGES and not refusal:
            raise _over_limit(f"more than {refusals.MOST_PAGES:,} pages")
        self.parts.append(Part(path, first, pages, is_picture, refusal, self._open_pdfs > 0))

    def _add(self, path: Path, depth: int) -> None:
        head = _head(path)
        if head.startswith(_ZIP_SIGNATURES):
            self._add_archive(path, depth)
        elif is_picture(path):
            try:
                pages = count_pictures(path)
            except RefusedError as error:
                self._add_part(path, refusal=str(error))
            else:
                self._add_part(path, pages, is_picture=True)
        elif b"%PDF-" in head or not depth:
            self._add_pdf(path, depth)

    def _add_pdf(self, path: Path, depth: int) -> None:
        with ExitStack() as opened:
            try:
                document = opened.enter_context(view_pdf(path, self.passwords))
            except RefusedError as error:
                self._add_part(path, refusal=str(error))
                return
            self._add_part(path, document.page_count)
            self._open_pdfs += 1
            for pieces in attachments(document):
                self._add_member(pieces, depth + 1)
            self._open_pdfs -= 1

    def _add_archive(self, path: Path, depth: int) -> None:
        try:
            archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            self._add_part(path, refusal="The archive is damaged. Fetch it again.")
            return
        with archive:
            for member in archive.infolist():
                if not member.is_dir():
                    self._add_member(_pieces(archive, member, self.passwords), depth + 1)

    def _add_member(self, pieces: Iterable[bytes], depth: int) -> None:
        self._members += 1
        if self._members > MOST_MEMBERS:
            raise _over_limit(f"more than {MOST_MEMBERS:,} files")
        if depth > MOST_DEPTH:
            self._add_part(self.path, refusal=str(_over_limit(f"files over {MOST_DEPTH} deep")))
            return
        if self._folder is None:
            self._folder = self.enter_context(scratch_folder())
        path = self._folder / str(self._members)
        try:
            with path.open("wb") as file:
                for piece in pieces:
                    self._unpacked += len(piece)
                    if self._unpacked > MOST_UNPACKED_BYTES:
                        raise _over_limit(f"more than {refusals.in_megabytes(MOST_UNPACKED_BYTES)}")
                    file.write(piece)
        except OverLimitError:
            raise
        except RefusedError as error:
            self._add_part(path, refusal=str(error))
        else:
            self._add(path, depth)


def _head(path: Path) -> bytes:
    """Nothing if it cannot be read: opening it as a PDF then gives the cause."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(_HEAD)
    except OSError:
        return b""


def _pieces(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, passwords: Sequence[str]
) -> Iterator[bytes]:
    unpack_it = "Unpack the archive yourself, and trace its files."
    # Python inflates the other methods with no limit on each piece.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RefusedError("A file in the archive is packed in an unusual way", unpack_it)
    for password in (None, *passwords):
        try:
            with archive.open(member, pwd=password.encode() if password else None) as content:
                while piece := content.read(_PIECE):
                    yield piece
            return
        except NotImplementedError as error:
            raise RefusedError("A file in the archive cannot be unpacked", unpack_it) from error
        except RuntimeError:
            continue  # the wrong password
        except Exception as error:  # zipfile and zlib raise many kinds on a damaged archive.
            raise RefusedError("A file in the archive is damaged", "Fetch it again.") from error
    raise RefusedError("The archive needs a password", "Give it with --password-file.")


def _over_limit(what: str) -> OverLimitError:
    cause = f"The file holds {what}, which is sipmark's limit"
    return OverLimitError(cause, "Unpack it yourself, and trace its files.")
