"""Writing a bilevel image as JBIG2: a dictionary of shapes, and lists of where each stands.

Only shapes that are equal pixel for pixel share an entry, so nothing is lost. Moving a word changes
one list and leaves the dictionary as it is.
"""

import struct
from collections.abc import Sequence
from itertools import groupby, repeat

import numpy as np

from sipmark.arrays import Bools, Ints, changes
from sipmark.pdf.images.arithmetic import INTEGER_CONTEXTS, encode, index, integer

_DICTIONARY, _TEXT_REGION, _PAGE, _EXTENSION = 0, 6, 48, 62
_XOR = 2
_STRIP_BITS = 3  # shapes are listed in strips of eight rows
# The pixels from which template 0 predicts the next, as (down, across), and its movable four.
_TEMPLATE = [(-2, x) for x in range(-2, 3)] + [(-1, x) for x in range(-3, 4)]
_TEMPLATE += [(0, x) for x in range(-4, 0)]
_USUAL_FOUR = struct.pack("8b", 3, -1, -3, -1, 2, -2, -2, -2)
_MARGIN = 4
# Where the contexts of each kind of number begin.
_HEIGHT, _WIDTH, _EXPORT, _PIXELS = range(0, 4 * INTEGER_CONTEXTS, INTEGER_CONTEXTS)
_STRIP, _FIRST, _ONWARD, _ROW, _SHAPE = range(0, 5 * INTEGER_CONTEXTS, INTEGER_CONTEXTS)
LEAST_PADDING = 21


def head(size: tuple[int, int], shapes: Sequence[Bools], *, on_black: bool) -> tuple[bytes, Ints]:
    """The page and its dictionary, and each shape's entry there."""
    keys = [(*shape.shape, np.packbits(shape).tobytes()) for shape in shapes]
    distinct = dict(sorted(dict(zip(keys, shapes, strict=True)).items()))
    entries = {key: at for at, key in enumerate(distinct)}
    flags = 1 | (4 | _XOR << 3 if on_black else 0)
    page = _segment(0, _PAGE, b"\0", struct.pack(">4IBH", *size, 0, 0, flags, 0))
    counts = struct.pack(">2I", len(distinct), len(distinct))
    body = b"\0\0" + _USUAL_FOUR + counts + _dictionary(list(distinct.values()))
    return page + _segment(1, _DICTIONARY, b"\1", body), np.array([entries[key] for key in keys])


def _dictionary(shapes: list[Bools]) -> bytes:
    """The shapes come by rising height, and within a height by rising width."""
    parts: list[Ints] = []
    height = 0
    for next_height, group in groupby(shapes, len):
        parts.append(np.array(integer(_HEIGHT, next_height - height)))
        height, width = next_height, 0
        for pixels in _pixel_decisions(list(group)):
            parts += np.array(integer(_WIDTH, pixels.shape[1] - width)), pixels.ravel()
            width = pixels.shape[1]
        parts.append(np.array(integer(_WIDTH, None)))
    parts.append(np.array(integer(_EXPORT, 0) + integer(_EXPORT, len(shapes))))
    decisions = np.concatenate(parts, dtype=np.int32)
    first = changes(decisions).nonzero()[0]
    repeats = np.diff(first, append=len(decisions))
    return encode(decisions[first].data, repeats.data, _PIXELS + 2 ** len(_TEMPLATE))


def _pixel_decisions(shapes: list[Bools]) -> list[Ints]:
    """For shapes of one height, which are laid side by side and worked out together."""
    height, widths = len(shapes[0]), [shape.shape[1] for shape in shapes]
    lefts = np.cumsum([0, *(width + _MARGIN for width in widths)]).tolist()
    sheet = np.zeros((height + 2, lefts[-1] + 2 * _MARGIN), np.uint8)
    for left, width, shape in zip(lefts, widths, shapes, strict=False):
        sheet[2:, _MARGIN + left : _MARGIN + left + width] = shape
    decisions = np.zeros((height, lefts[-1]), np.int32)
    for down, across in (*_TEMPLATE, (0, 0)):
        decisions <<= 1
        decisions |= sheet[2 + down :, _MARGIN + across :][:height, : lefts[-1]]
    decisions += 2 * _PIXELS
    return [decisions[:, left : left + width] for left, width in zip(lefts, widths, strict=False)]


def placed(
    number: int, size: tuple[int, int], boxes: Ints, entries: Ints, known: int, *, on_black: bool
) -> bytes:
    """Segment `number`, which draws entries of a dictionary of `known` shapes in (n, 4) boxes."""
    if not len(boxes):
        return b""
    length = (known - 1).bit_length()
    strips, rows = np.divmod(boxes[:, 3] - 1, 1 << _STRIP_BITS)
    table = np.column_stack((strips, rows, boxes[:, 0], boxes[:, 2] - 1, entries))
    decisions = list(integer(_STRIP, 0))
    strip = first = end = 0
    for at, (own, row, left, right, entry) in enumerate(
        table[np.lexsort((boxes[:, 0], strips))].tolist()
    ):
        if own != strip or not at:
            decisions += integer(_ONWARD, None) if at else ()
            decisions += integer(_STRIP, own - strip) + integer(_FIRST, left - first)
            strip, first = own, left
        else:
            decisions += integer(_ONWARD, left - end)
        decisions += integer(_ROW, row) + index(_SHAPE, entry, length)
        end = right
    decisions += integer(_ONWARD, None)
    region = struct.pack(">4IBHI", *size, 0, 0, _XOR * on_black, _STRIP_BITS << 2, len(boxes))
    coded = encode(decisions, repeat(1), _SHAPE + (1 << length))
    # It refers to one segment, the dictionary, and asks that it be kept.
    return _segment(number, _TEXT_REGION, b"\x22\1", region + coded)


def padding(number: int, length: int) -> bytes:
    """A blank comment of this length, or of LEAST_PADDING if that is more."""
    blanks = b" " * (length - LEAST_PADDING)
    return _segment(number, _EXTENSION, b"\0", b"\x20\0\0\0 \0 " + blanks + b" \0\0")


def _segment(number: int, kind: int, references: bytes, body: bytes) -> bytes:
    return struct.pack(">IB", number, kind) + references + struct.pack(">BI", 1, len(body)) + body
