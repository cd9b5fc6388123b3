"""Opening a found file into its parts: itself, an archive's members, a PDF's attachments.

Members are written to numbered files in a temporary folder. The names that an archive gives them
are never used as paths.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pymupdf

from sipmark.errors import RefusedError
from sipmark.imaging.loading import count_pictures, is_picture, picture_size
from sipmark.imaging.strips import runs_of_strips
from sipmark.pdf.open import refusals
from sipmark.pdf.open.refusals import OverLimitError
from sipmark.pdf.open.viewing import attachments, view_pdf
from sipmark.scratch import scratch_folder
from sipmark.tracing import containers
from sipmark.tracing.verdict import Unread

# Limits for one found file, against archive bombs. docs/verdicts.md lists them.
MOST_MEMBERS = 2000
MOST_DEPTH = 3  # a PDF in a ZIP is at depth 1
MOST_UNPACKED_BYTES = 2 << 30
# Bytes in which a PDF's header is looked for, since viewers allow junk before it.
_HEAD = 4096
_LONGEST_NAME = 120  # characters that are shown
_UNKNOWN_KIND = "The file is not a PDF, a picture, an archive or an e-mail."


@dataclass(frozen=True)
class Part:
    """One PDF or picture. One that cannot be read counts as a page, so it is not overlooked."""

    path: Path
    first_page: int  # among all pages of the found file, from 0
    pages: int
    is_picture: bool = False
    refusal: str | None = None
    is_attached: bool = False  # to a PDF
    name: str = ""  # within the found file
    strips: tuple[Path, ...] = ()  # if it is the first of these, it is read joined to the others

    @cached_property
    def sha256(self) -> str | None:
        """Of a PDF, which may be a master's own bytes."""
        with suppress(OSError):
            if not self.is_picture and self.path.is_file():
                with self.path.open("rb") as content:
                    return hashlib.file_digest(content, "sha256").hexdigest()
        return None


class FoundFile(ExitStack):
    """Everything in it ends up among its `parts`, or is named in `unread`."""

    def __init__(self, path: Path, passwords: Sequence[str] = ()) -> None:
        super().__init__()
        self.path, self.passwords = path, passwords
        self.parts: list[Part] = []
        self.unread: list[Unread] = []
        self._members = self._unpacked = self._open_pdfs = 0
        self._folder: Path | None = None
        self._viewing = self.enter_context(ExitStack())
        self._viewed: tuple[Path, pymupdf.Document] | None = None

    def __enter__(self) -> "FoundFile":
        try:
            self._add(self.path, "", 0)
        except OverLimitError as error:
            # What came before is still traced, or adding members would be a way to escape.
            self._refuse(self.path, "", error)
        except BaseException:
            self.close()
            raise
        if not self.parts:
            own = (each.reason for each in self.unread if not each.member)
            refusal = next(own, "The file holds no PDF or picture that can be read.")
            self.parts.append(Part(self.path, 0, 1, refusal=refusal))
        self._join_strips()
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
        self,
        path: Path,
        name: str,
        pages: int = 1,
        *,
        is_picture: bool = False,
        refusal: str | None = None,
    ) -> None:
        first = self.parts[-1].first_page + self.parts[-1].pages if self.parts else 0
        if first + pages > refusals.MOST_PAGES and not refusal:
            raise _over_limit(f"more than {refusals.MOST_PAGES:,} pages")
        self.parts.append(Part(path, first, pages, is_picture, refusal, self._open_pdfs > 0, name))

    def _refuse(self, path: Path, name: str, error: RefusedError) -> None:
        self._add_part(path, name, refusal=str(error))
        self._pass_over(name, str(error))

    def _pass_over(self, name: str, reason: str) -> None:
        """It gets no page, since released evidence has the pages numbered without it."""
        self.unread.append(Unread(self.path, _shown(name), reason))

    def _add(self, path: Path, name: str, depth: int) -> None:
        head = _head(path)
        if (members := containers.members_of(path, head, self.passwords)) is not None:
            self._add_members(path, name, members, depth)
        elif (pieces := containers.decompressed(path, head)) is not None:
            if inner := self._unpack(pieces, name, depth + 1):
                # A compressed TAR file is one archive, and not two.
                self._add(inner, name, depth if containers.is_tar(_head(inner)) else depth + 1)
        elif error := containers.why_not_opened(head):
            self._pass_over(name, str(error))
        elif is_picture(path):
            self._add_picture(path, name)
        elif b"%PDF-" in head or not (head or depth):
            self._add_pdf(path, name, depth)
        elif head:
            self._pass_over(name, _UNKNOWN_KIND)

    def _add_picture(self, path: Path, name: str) -> None:
        try:
            pages = count_pictures(path)
        except RefusedError as error:
            self._refuse(path, name, error)
        else:
            self._add_part(path, name, pages, is_picture=True)

    def _add_pdf(self, path: Path, name: str, depth: int) -> None:
        with ExitStack() as opened:
            try:
                document = opened.enter_context(view_pdf(path, self.passwords))
            except RefusedError as error:
                self._refuse(path, name, error)
                return
            self._add_part(path, name, document.page_count)
            self._open_pdfs += 1
            self._add_members(path, name, attachments(document), depth)
            self._open_pdfs -= 1

    def _add_members(
        self, path: Path, name: str, members: Iterable[tuple[str, Iterable[bytes]]], depth: int
    ) -> None:
        try:
            for own_name, pieces in members:
                within = f"{name}/{own_name}" if name else own_name or "a file with no name"
                if inner := self._unpack(pieces, within, depth + 1):
                    self._add(inner, within, depth + 1)
        except OverLimitError:
            raise
        except RefusedError as error:
            self._refuse(path, name, error)

    def _unpack(self, pieces: Iterable[bytes], name: str, depth: int) -> Path | None:
        self._members += 1
        if self._members > MOST_MEMBERS:
            raise _over_limit(f"more than {MOST_MEMBERS:,} files")
        if depth > MOST_DEPTH:
            self._refuse(self.path, name, _over_limit(f"files over {MOST_DEPTH} deep"))
            return None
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
            self._refuse(path, name, error)
            return None
        return path

    def _join_strips(self) -> None:
        """Each strip stays a page, as it may be a scrap of its own. Names give their order."""
        single = (at for at, part in enumerate(self.parts) if part.is_picture and part.pages == 1)
        order = sorted(single, key=lambda at: _by_numbers(self.parts[at].name))
        paths = [self.parts[at].path for at in order]
        for run in runs_of_strips([picture_size(path) for path in paths]):
            first = order[run.start]
            self.parts[first] = replace(self.parts[first], strips=tuple(paths[at] for at in run))


def _by_numbers(name: str) -> str:
    """A key by which strip-9 comes before strip-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _shown(name: str) -> str:
    """A stranger chose it, and it will reach terminals and the ledger."""
    short = name if len(name) <= _LONGEST_NAME else "…" + name[-_LONGEST_NAME:]
    return "".join(each if each.isprintable() else "?" for each in short)


def _head(path: Path) -> bytes:
    """Nothing if it cannot be read: opening it as a PDF then gives the cause."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(_HEAD)
    except OSError:
        return b""


def _over_limit(what: str) -> OverLimitError:
    cause = f"The file holds {what}, which is sipmark's limit"
    return OverLimitError(cause, containers.UNPACK_IT)
