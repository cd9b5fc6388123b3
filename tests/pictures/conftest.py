from dataclasses import dataclass
from itertools import count
from pathlib import Path

import cv2
import pytest
from PIL import Image

from tests.support.cameras import shown
from tests.support.library import Library
from tests.support.pdfs import prose_pdf

cv2.setNumThreads(1)


@dataclass(frozen=True)
class Leak:
    """One copy of a title among a thousand, in a catalogue that has other titles too."""

    library: Library
    master: Path
    number: int
    copy: Path
    page: Image.Image  # its second


@pytest.fixture(scope="session")
def leak(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leak")
    library = Library(folder)
    for seed in (1, 2):
        library.mark(prose_pdf(folder / f"other-{seed}.pdf", seed=seed))
    master = prose_pdf(folder / "title.pdf", pages=3, justified=True)
    number, copy = library.mark(master)
    library.add_innocents(master, 1000)
    return Leak(library, master, number, copy, shown(copy, 1))


@pytest.fixture
def saved(tmp_path):
    """Write a picture to a new file."""
    names = count()

    def save(picture, suffix="tif", **options):
        path = tmp_path / f"found-{next(names)}.{suffix}"
        picture.save(path, **options)
        return path

    return save
