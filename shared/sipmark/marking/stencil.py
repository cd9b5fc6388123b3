"""A prepared master, from which each copy is made by filling holes.

On disk it is the template, then notes on its holes, then a checksum. It is a cache, never shown to
a reader. It ends as a PDF does, so that the passwords of an encrypted master can be tried on it.
"""

import hashlib
import json
import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

import deflate
import numpy as np

from sipmark.codec.key import Key
from sipmark.errors import SipmarkError
from sipmark.formats import CURRENT_FORMAT, Format, check_method
from sipmark.formats.omissions import Omissions, stretches
from sipmark.methods.method import Plan
from sipmark.pdf.open.cipher import StreamCipher
from sipmark.pdf.open.opening import signed_refusal, unlock
from sipmark.pdf.open.viewing import expect_few_pages, view_pdf
from sipmark.pdf.write.template import Holes, Template, TemplateBuilder
from sipmark.stamping import drawing as stamp_drawing
from sipmark.stamping.line import Line
from sipmark.survey.page_images import pages_in_words

# Raise it when a plan's arrays change their meaning, and older stencils are made anew.
_REVISION = 15
_FOOTER = re.compile(rb"\n%% %d (\d+) (\d+) (\d+)\nstartxref\n\d+\n%%%%EOF\n\Z" % _REVISION)
_FACTS = ("remarks", "salt", "pages", "signed", "encrypted", "linearized", "left")
_TAIL = 128  # bytes, which hold the footer
_CHUNK = 4 << 20  # bytes that are summed at once
_OVERFLOWED = "Could not mark the images of {pages}: this copy's mark made them too long to fit."


class DamagedStencilError(SipmarkError):
    """The stencil is torn or outdated. Preparing the master again replaces it."""


@dataclass(frozen=True)
class MarkPolicy:
    """With no `methods`, a copy gets all that its master can carry; named ones are required."""

    methods: tuple[str, ...] | None = None
    passwords: tuple[str, ...] = field(default=(), repr=False)
    break_signatures: bool = False
    format: Format = CURRENT_FORMAT
    keep_images: bool = False
    stamp_pages: str | None = None  # those with room for a stamp, whose text each copy gives
    stamp_style: str | None = None
    stamp_font_blocks: int = 1  # as the `Line` of each copy has

    def __post_init__(self) -> None:
        for name in self.methods or ():
            check_method(name, self.format.method_names)

    def without_stamp(self) -> Self:
        return replace(self, stamp_pages=None, stamp_style=None, stamp_font_blocks=1)


@dataclass(frozen=True)
class Notes:
    holes: Holes
    plans: dict[str, Plan]
    remarks: list[str]
    for_stamps: stamp_drawing.Pages
    salt: str
    pages: int
    signed: bool
    encrypted: bool
    linearized: bool
    left: dict[str, list[int]]  # the pages whose "images" and "tints" have no mark in any copy
    stamp: Plan = field(default_factory=dict)


class Stencil:
    def __init__(
        self, file: BinaryIO, template: Template, notes: Notes, password: str, format: Format
    ) -> None:
        self._file, self._template, self._notes, self._password = file, template, notes, password
        self._plans = [(name, format.methods[name], plan) for name, plan in notes.plans.items()]
        self.methods, self._format = tuple(notes.plans), format

    @property
    def remarks(self) -> str | None:
        """On all copies, and on the one that was written last."""
        pages = [page + 1 for page in self._overflowed_pages()]
        own = [_OVERFLOWED.format(pages=pages_in_words(pages))] if pages else []
        return " ".join(self._notes.remarks + own) or None

    @property
    def omissions(self) -> Omissions:
        """Of the copy that was written last. A page whose images were to be marked has no tint."""
        left, own = self._notes.left, self._overflowed_pages()
        lacking = tuple(name for name in self._format.method_names if name not in self.methods)
        return Omissions(lacking, stretches(left["images"] + own), stretches(left["tints"] + own))

    def _overflowed_pages(self) -> list[int]:
        kept = map(self._template.kept, self._template.overflowed)
        return sorted({page for each in kept for page in each["pages"].tolist()})

    @classmethod
    def open(cls, path: Path, policy: MarkPolicy) -> Self:
        """Open what `prepare` wrote, under the same refusals as the master itself."""
        with ExitStack() as unless_opened:
            file = unless_opened.enter_context(path.open("rb"))
            length, notes = _read_notes(file)
            if notes.signed and not policy.break_signatures:
                raise signed_refusal()
            cipher, password = _unlock(file, policy) if notes.encrypted else (StreamCipher(), "")
            unless_opened.pop_all()
        template = Template(file.fileno(), length, notes.holes, cipher)
        return cls(file, template, notes, password, policy.format)

    def write_stamped(self, master: Path, target: Path, policy: MarkPolicy) -> None:
        """From a stencil without a stamp, write one with room for the policy's stamp."""
        assert policy.stamp_pages and not self._notes.stamp
        notes, passwords = self._notes, [self._password]
        # qpdf reads a path five times as fast as a Python file, and the file's own may be gone.
        path = Path(f"/dev/fd/{self._file.fileno()}")
        with unlock(path, passwords)[0] as pdf, view_pdf(master, passwords) as view:
            holes = TemplateBuilder(pdf, notes.salt, target.parent)
            holes.take_over(self._template)
            wanted = policy.stamp_pages, policy.stamp_style, policy.stamp_font_blocks
            stamp = stamp_drawing.install(holes, view, notes.for_stamps, *wanted)
            saved = holes.save(target, notes.linearized)
        append_notes(target, replace(notes, holes=saved, stamp=stamp))

    def write_copy(self, key: Key, number: int, target: Path, stamp: Line | None = None) -> str:
        """Write the copy to the disk, read each method back from it, and give its SHA-256."""
        fillings = (
            each
            for _, method, plan in self._plans
            for each in method.fill(plan, self._template, key, number)
        )
        if (stamp is None) != (not self._notes.stamp):
            raise ValueError("A stencil with room for a stamp needs one, and no other takes one")
        stamped = stamp_drawing.fill(self._notes.stamp, self._template, stamp) if stamp else ()
        with self._template.written(target, chain(fillings, stamped)):
            self._read_back(key, number, target)
            with target.open("rb") as written:
                return hashlib.file_digest(written, "sha256").hexdigest()

    def _read_back(self, key: Key, number: int, target: Path) -> None:
        with view_pdf(target, [self._password], in_memory=True) as copy:
            expect_few_pages(copy)
            if copy.is_repaired or copy.page_count != self._notes.pages:
                raise SipmarkError("The copy does not open cleanly", "Check the output's disk.")
            unmarked = {"overflowed": np.array(self._template.overflowed, int)}
            for name, method, plan in self._plans:
                if not method.reads_back(plan | unmarked, copy, key, number):
                    raise SipmarkError(
                        f"The {name} mark did not read back", "Choose other --methods."
                    )

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _unlock(file: BinaryIO, policy: MarkPolicy) -> tuple[StreamCipher, str]:
    pdf, password = unlock(file, policy.passwords)
    with pdf:
        return StreamCipher.of(pdf), password


def append_notes(template: Path, notes: Notes) -> None:
    groups = {"holes": vars(notes.holes), "for stamps": vars(notes.for_stamps)}
    groups |= {"stamp": notes.stamp} | notes.plans
    facts = {name: getattr(notes, name) for name in _FACTS}
    kinds = {
        group: {name: (array.dtype.str, array.shape, array.nbytes) for name, array in own.items()}
        for group, own in groups.items()
    }
    with template.open("r+b") as file:
        length = file.seek(0, os.SEEK_END)
        ending = _tail(file).rpartition(b"startxref")[2]
        file.write(json.dumps({"facts": facts, "arrays": kinds}).encode() + b"\n")
        file.writelines(array.tobytes() for own in groups.values() for array in own.values())
        end = file.tell()
        file.write(
            b"\n%% %d %d %d %d\nstartxref%b"
            % (_REVISION, length, end, _checksum(file, end), ending)
        )


def _read_notes(file: BinaryIO) -> tuple[int, Notes]:
    """The template's length, and the notes."""
    footer = _FOOTER.search(_tail(file))
    if not footer or _checksum(file, int(footer[2])) != int(footer[3]):
        raise DamagedStencilError("The master's stencil is damaged", "Prepare the master again.")
    file.seek(int(footer[1]))
    heading = json.loads(file.readline())
    groups = {
        group: {name: _read_array(file, *kind) for name, kind in kinds.items()}
        for group, kinds in heading["arrays"].items()
    }
    holes, stamp = Holes(**groups.pop("holes")), groups.pop("stamp")
    pages = stamp_drawing.Pages(**groups.pop("for stamps"))
    return int(footer[1]), Notes(holes, groups, for_stamps=pages, stamp=stamp, **heading["facts"])


def _read_array(file: BinaryIO, dtype: str, shape: list[int], length: int) -> np.ndarray:
    return np.frombuffer(bytearray(file.read(length)), dtype).reshape(shape)


def _tail(file: BinaryIO) -> bytes:
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
    return file.read()


def _checksum(file: BinaryIO, end: int) -> int:
    file.seek(0)
    checksum = 0
    for offset in range(0, end, _CHUNK):
        checksum = deflate.crc32(file.read(min(_CHUNK, end - offset)), checksum)
    return checksum
