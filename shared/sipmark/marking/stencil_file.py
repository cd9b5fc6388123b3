"""A stencil on disk: the template, then notes on its holes, then a checksum.

It is a cache, never shown to a reader. It ends as a PDF does, so that the passwords of an
encrypted master can be tried on it.
"""

import json
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

import deflate
import numpy as np

from sipmark.errors import SipmarkError
from sipmark.methods.method import Plan
from sipmark.pdf.template import Holes

# Raise it when a plan's arrays change their meaning, and older stencils are made anew.
_REVISION = 11
_FOOTER = re.compile(rb"\n%% %d (\d+) (\d+) (\d+)\nstartxref\n\d+\n%%%%EOF\n\Z" % _REVISION)
_TAIL = 128
_CHUNK = 4 << 20


class DamagedStencilError(SipmarkError):
    """The stencil is torn or outdated. Preparing the master again replaces it."""


@dataclass(frozen=True)
class Notes:
    holes: Holes
    plans: dict[str, Plan]
    remarks: list[str]
    pages: int
    signed: bool
    encrypted: bool
    stamp: Plan = field(default_factory=dict)


def append_notes(template: Path, notes: Notes) -> None:
    groups = {"holes": vars(notes.holes), "stamp": notes.stamp} | notes.plans
    facts = [notes.remarks, notes.pages, notes.signed, notes.encrypted]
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


def read_notes(file: BinaryIO) -> tuple[int, Notes]:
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
    holes, stamp = Holes(**groups.pop("holes")), groups.pop("stamp", {})
    return int(footer[1]), replace(Notes(holes, groups, *heading["facts"]), stamp=stamp)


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
