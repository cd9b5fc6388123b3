"""Which images a page draws, and where."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Stream

from sipmark.pdf.content.reader import content_streams
from sipmark.pdf.content.states import IDENTITY, multiply
from sipmark.pdf.images.cells import Matrix
from sipmark.pdf.images.samples import bilevel_mask
from sipmark.pdf.open import refusals
from sipmark.pdf.open.opening import entry, numbers
from sipmark.pdf.words import Box

_MOST_DRAWS = 512  # of images and forms, on one page
_MOST_DEPTH = 4  # of forms within forms; a page's own images lie near the top
_LEAST_AREA = 1e-3  # in square units: a smaller image has no place that could be measured


@dataclass(frozen=True, eq=False)
class DrawnImage:
    stream: Stream
    matrix: Matrix  # from the unit square to the page's user space

    def share_of(self, box: Box) -> float:
        """How much of the box lies within the image's bounds."""
        a, b, c, d, e, f = self.matrix
        corners = np.array([[0, 0], [a, b], [c, d], [a + c, b + d]]) + np.array([e, f])
        low, high = np.array(box).reshape(2, 2)
        inside = np.minimum(corners.max(axis=0), high) - np.maximum(corners.min(axis=0), low)
        return float(inside.clip(0).prod() / (high - low).prod())


def pixels_of(image: Stream) -> int:
    """A mask may be much finer than its image."""
    streams = image, bilevel_mask(image) or image
    return max(each.get_int("/Width", 0) * each.get_int("/Height", 0) for each in streams)


class ListedImages:
    """The images in resources, which is far quicker to find out than what is drawn."""

    def __init__(self) -> None:
        self.pixels: dict[tuple[int, int], int] = {}  # by each image that was met
        self._known: dict[tuple[int, int], int] = {}  # pages may share their resources

    def pixels_in(self, holder: Object, depth: int = 0) -> int:
        """Of a page or a form, with the forms that it may draw."""
        resources = entry(holder, "/Resources")
        objects = entry(resources, "/XObject")
        identity = next((e.objgen for e in (objects, resources) if e.is_indirect), holder.objgen)
        if identity not in self._known and depth <= _MOST_DEPTH:
            self._known[identity] = 0
            for each in (each for each in objects.values() if isinstance(each, Stream)):
                if "/Width" in each:
                    self.pixels[each.objgen] = pixels_of(each)
                own = self.pixels.get(each.objgen) or self.pixels_in(each, depth + 1)
                self._known[identity] += own
        return self._known.get(identity, 0)


def drawn_images(page: Object) -> list[DrawnImage]:
    """In the order of drawing. A page of very many draws, or a broken one, gives none."""
    try:
        found = _draws(page, entry(page, "/Resources"), IDENTITY, 0)
        draws = list(islice(found, _MOST_DRAWS + 1))
    except (pikepdf.PikepdfError, TypeError, ValueError):
        return []
    if len(draws) > _MOST_DRAWS:
        return []
    return [draw for draw in draws if draw.stream.get("/Subtype") == Name.Image]


def _draws(
    holder: Object, resources: Dictionary, matrix: Matrix, depth: int
) -> Iterator[DrawnImage]:
    objects, saved = entry(resources, "/XObject"), []
    if not len(objects) or depth > _MOST_DEPTH:
        return
    streams = [holder] if isinstance(holder, Stream) else content_streams(holder)
    content = b"".join(stream.read_bytes() for stream in streams)
    if b"Do" not in content or len(content) > refusals.MOST_READ_BYTES // 8:
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        instructions = pikepdf.parse_content_stream(holder, "q Q cm Do")
    for instruction in instructions:
        operands, operator = list(instruction.operands), str(instruction.operator)
        if operator == "q":
            saved.append(matrix)
        elif operator == "Q" and saved:
            matrix = saved.pop()
        elif operator == "cm":
            matrix = multiply(tuple(numbers(Array(operands), 6) or IDENTITY), matrix)
        elif operator == "Do" and operands and isinstance(name := operands[-1], Name):
            a, b, c, d, *_ = matrix
            drawn = objects.get(name)
            if isinstance(drawn, Stream) and _LEAST_AREA < abs(a * d - b * c) < np.inf:
                yield DrawnImage(drawn, matrix)
                if drawn.get("/Subtype") == Name.Form:
                    own = entry(drawn, "/Resources") if "/Resources" in drawn else resources
                    inner = tuple(numbers(drawn.get("/Matrix"), 6) or IDENTITY)
                    yield from _draws(drawn, own, multiply(inner, matrix), depth + 1)
