"""The images of which a master's pages are made, and what has become of them while it is marked."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from pikepdf import Stream

from sipmark.arrays import Floats, Ints
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.images.samples import UnusableImageError, decoding

# A page is marked well enough to need no tint by so many gaps, or by cells over this share of it.
ENOUGH_GAPS, ENOUGH_AREA = 80, 0.25
_MOST_STRETCHES = 12  # of pages, in one remark


@dataclass(eq=False)
class Picture:
    """A colour or grey image."""

    stream: Stream
    cells: ImageCells
    shares: dict[int, float] = field(default_factory=dict)  # by page: how much of it this covers


@dataclass(eq=False)
class Scan:
    """A bilevel image of text."""

    stream: Stream
    colours: Stream | None  # the image of which it is the mask
    ink: bool  # the value of the samples that are not paper
    along: Ints  # one pixel along a line, as (across, down) in the image
    reach: int  # how many pixels a word may move
    word_of: Ints  # by piece of ink, in the order of `Pieces`
    gap_before: Ints  # by word, and last for no word: its title-wide gap if it moves, or -1
    pixel: Floats  # by word, likewise: how long a pixel is in its page's user space
    gap_counts: dict[int, int] = field(default_factory=dict)  # by page


@dataclass
class PageImages:
    """With no arguments, those of a title whose pages are not images."""

    pictures: list[Picture] = field(default_factory=list)
    scans: list[Scan] = field(default_factory=list)
    pages: list[int] = field(default_factory=list)  # that are made of images
    lettered: set[int] = field(default_factory=set)  # those with a bilevel image that may be text
    obstacles: dict[int, str] = field(default_factory=dict)  # by page: why an image has to stay
    spare_bytes: int = 0  # by which coding images anew may still grow the file
    _marked: Counter[int] = field(default_factory=Counter)  # by page, in hundredths of enough
    _in_letters: Counter[int] = field(default_factory=Counter)  # the part of that in scans

    @contextmanager
    def marking(self, amounts: dict[int, float], *, letters: bool = False) -> Iterator[None]:
        """Around the marking of one image, which gives its pages these shares of enough."""
        try:
            with decoding():
                yield
        except UnusableImageError as error:
            self.obstacles |= dict.fromkeys(amounts, str(error))
        else:
            gained = {page: round(100 * share) for page, share in amounts.items()}
            self._marked.update(gained)
            self._in_letters.update(gained if letters else {})

    def spend(self, image: Stream, room: int) -> None:
        """Allow the image to become `room` bytes long, or refuse."""
        if (growth := room - len(image.read_raw_bytes())) > self.spare_bytes:
            raise UnusableImageError("the file would grow too much")
        self.spare_bytes -= growth

    @property
    def marked_pages(self) -> list[int]:
        return [page for page, amount in self._marked.items() if amount >= 100]

    def remarks(self, otherwise: str) -> list[str]:
        """On the pages whose images carry no mark, or too little of one.

        A layered scan's letters can be taken out alone, so a marked background is not enough.
        """
        marked = set(self.marked_pages)
        layered = {page for page in self.lettered & marked if self._in_letters[page] < 100}
        lacking = {"images": set(self.pages) - marked, "layer of letters": layered}
        by_cause: dict[tuple[str, str], list[int]] = {}
        for part, pages in lacking.items():
            for page in sorted(pages):
                by_cause.setdefault((part, self.obstacles.get(page, otherwise)), []).append(
                    page + 1
                )
        return [
            f"Could not mark the {part} of {pages_in_words(pages)}: {obstacle}."
            for (part, obstacle), pages in by_cause.items()
        ]


def pages_in_words(pages: list[int]) -> str:
    """Rising page numbers for a remark, such as "pages 1, 4-9"."""
    stretches = np.split(np.array(pages), (np.diff(pages) > 1).nonzero()[0] + 1)
    names = [
        f"{own[0]}-{own[-1]}" if len(own) > 2 else ", ".join(map(str, own)) for own in stretches
    ]
    rest = sum(map(len, stretches[_MOST_STRETCHES:]))
    more = f" and {rest} more" if rest else ""
    return f"page{'s' * (len(pages) > 1)} {', '.join(names[:_MOST_STRETCHES])}{more}"
