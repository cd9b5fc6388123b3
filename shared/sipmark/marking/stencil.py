"""A prepared master, from which each copy is made by filling holes."""

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Self

from sipmark.codec.key import Key
from sipmark.errors import SipmarkError
from sipmark.marking.stencil_file import Notes, read_notes
from sipmark.methods.formats import CURRENT_FORMAT, Format, check_method
from sipmark.pdf.cipher import StreamCipher
from sipmark.pdf.opening import signed_refusal, unlock
from sipmark.pdf.template import Template
from sipmark.pdf.viewing import expect_few_pages, view_pdf
from sipmark.stamping import drawing as stamp_drawing
from sipmark.stamping.line import Line


@dataclass(frozen=True)
class MarkPolicy:
    """With no `methods`, a copy gets all that its master can carry; named ones are required."""

    methods: tuple[str, ...] | None = None
    passwords: tuple[str, ...] = field(default=(), repr=False)
    break_signatures: bool = False
    format: Format = CURRENT_FORMAT
    keep_images: bool = False
    stamp_pages: str | None = None  # those with room for a stamp, whose text each copy gives

    def __post_init__(self) -> None:
        for name in self.methods or ():
            check_method(name, self.format.method_names)


class Stencil:
    def __init__(
        self, file: BinaryIO, template: Template, notes: Notes, password: str, format: Format
    ) -> None:
        self._file, self._template, self._notes, self._password = file, template, notes, password
        self._plans = [(name, format.methods[name], plan) for name, plan in notes.plans.items()]
        self.methods = tuple(notes.plans)
        self.remarks = " ".join(notes.remarks) or None

    @classmethod
    def open(cls, path: Path, policy: MarkPolicy) -> Self:
        """Open what `prepare` wrote, under the same refusals as the master itself."""
        with ExitStack() as unless_opened:
            file = unless_opened.enter_context(path.open("rb"))
            length, notes = read_notes(file)
            if notes.signed and not policy.break_signatures:
                raise signed_refusal()
            cipher, password = _unlock(file, policy) if notes.encrypted else (StreamCipher(), "")
            unless_opened.pop_all()
        template = Template(file.fileno(), length, notes.holes, cipher)
        return cls(file, template, notes, password, policy.format)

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
            for name, method, plan in self._plans:
                if not method.reads_back(plan, copy, key, number):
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
