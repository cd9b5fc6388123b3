"""Moving the words of bilevel scans by whole pixels.

A scan is kept as the ink that stays, and the shapes that move. A copy puts the two together and
codes the result: JBIG2 as JBIG2, fax as Group 4, and anything else as Flate.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymupdf
from pikepdf import Stream

from sipmark.arrays import Bools, Floats, Ints
from sipmark.methods.method import OpenMaster, Plan
from sipmark.pdf.images import jbig2, lossless, samples
from sipmark.pdf.write.template import Arrays, Filling, Template
from sipmark.survey.page_images import ENOUGH_GAPS, Scan

_MOST_COLOUR_CHANGE = 12  # grey levels, on average, under a layered scan's moved letters
_STEADY = (samples.FAX, samples.JBIG2)  # their length hardly depends on where the words are


def install(master: OpenMaster, sample_moves: Floats) -> Plan:
    """Make a hole of each scan. The first with the most moving words is read back.

    The plan is empty if no scan can change.
    """
    holes, witness, most = [], {}, 0
    for scan in () if master.keep_images else master.survey.images.scans:
        amounts = {page: count / ENOUGH_GAPS for page, count in scan.gap_counts.items()}
        with master.survey.images.marking(amounts, letters=True):
            ink = samples.master_bits(scan.stream, master.view) == scan.ink
            _check_colours(scan, ink, master.view)
            kept, probes = _taken_apart(scan, ink)
            lengths = [len(_coded(kept, moves)) for moves in (sample_moves, 0 * sample_moves)]
            # Several times what the lengths of two copies differ by.
            room = max(lengths) + 64 + max(lengths) // (100 if kept["coding"] in _STEADY else 25)
            master.survey.images.spend(scan.stream, room)
            _declare(scan, kept)
            kept["pages"] = np.array(list(amounts))
            holes.append(master.holes.image_hole(scan.stream, room, kept))
            if (count := int((scan.gap_before >= 0).sum())) > most:
                page = max(scan.gap_counts, key=scan.gap_counts.__getitem__)
                facts = {"page": page, "room": room, "hole": holes[-1]}
                witness, most = (
                    probes | {name: np.array(fact) for name, fact in facts.items()},
                    count,
                )
    plan = witness | {"holes": np.array(holes)} if holes else {}
    return {f"scan_{name}": array for name, array in plan.items()}


def _check_colours(scan: Scan, ink: Bools, view: pymupdf.Document) -> None:
    """A mask can only move if the colour behind it goes on beside its letters."""
    if any(isinstance(scan.stream.get(mask), Stream) for mask in ("/SMask", "/Mask")):
        raise samples.UnusableImageError("the letters of a scan would move out of their mask")
    if scan.colours is None:
        return
    levels = samples.rough_greys(scan.colours, view)
    places = np.argwhere(ink[::3, ::3]) * 3

    def mean_at(shift: Ints) -> float:
        inside = np.clip(places + shift[::-1], 0, np.array(ink.shape) - 1)
        return float(levels[*(inside * levels.shape // ink.shape).T].mean())

    beside = (mean_at(side * scan.reach * scan.along) for side in (-1, 1))
    if max(abs(level - mean_at(0 * scan.along)) for level in beside) > _MOST_COLOUR_CHANGE:
        raise samples.UnusableImageError("the letters of a layered scan would lose their colour")


def _taken_apart(scan: Scan, ink: Bools) -> tuple[Arrays, Arrays]:
    """What each copy is made from, and the part of that by which one is read back.

    Both have a row for each shape that moves: a letter for JBIG2, and otherwise a word.
    """
    # OpenCV is slow to load, and making a copy never needs it.
    from sipmark.imaging.ink import Pieces

    pieces, size = Pieces.of(ink), (ink.shape[1], ink.shape[0])
    shapes, moving = pieces.shapes(), scan.gap_before[scan.word_of] >= 0
    words, boxes, word_shapes = _words(scan, pieces.boxes, shapes, moving)
    common = {"size": np.array(size), "ink": np.array(scan.ink), "along": scan.along}
    common |= {"reach": np.array(scan.reach), "coding": np.array(samples.coding(scan.stream))}
    by_word = common | {"boxes": boxes, "gap": scan.gap_before[words], "pixel": scan.pixel[words]}
    by_word["shapes"] = np.packbits(np.concatenate([shape.ravel() for shape in word_shapes]))
    if samples.coding(scan.stream) != samples.JBIG2:
        staying = ink & ~pieces.by_label(moving, 0)[pieces.labels]
        return by_word | {"staying": lossless.packed(np.packbits(staying, axis=1))}, by_word
    # JBIG2's black is the sample 0.
    head, entries = jbig2.head(size, shapes, on_black=scan.ink)
    known, own = int(entries.max()) + 1, scan.word_of[moving]
    head += jbig2.placed(2, size, pieces.boxes[~moving], entries[~moving], known, on_black=scan.ink)
    letters = {"boxes": pieces.boxes[moving], "gap": scan.gap_before[own], "pixel": scan.pixel[own]}
    letters |= {"entries": entries[moving], "known": np.array(known)}
    return common | letters | {"head": np.frombuffer(head, np.uint8)}, by_word


def _words(
    scan: Scan, boxes: Ints, shapes: list[Bools], moving: Bools
) -> tuple[Ints, Ints, list[Bools]]:
    """The words that move, their boxes, and their ink in those."""
    words, word = np.unique(scan.word_of[moving], return_inverse=True)
    outer = np.tile([1 << 30, 1 << 30, 0, 0], (len(words), 1))
    np.minimum.at(outer[:, :2], word, boxes[moving, :2])
    np.maximum.at(outer[:, 2:], word, boxes[moving, 2:])
    inks = [np.zeros((y1 - y0, x1 - x0), bool) for x0, y0, x1, y1 in outer.tolist()]
    within = (boxes[moving] - outer[word][:, [0, 1, 0, 1]]).tolist()
    for piece, own, (x0, y0, x1, y1) in zip(moving.nonzero()[0], word, within, strict=True):
        inks[own][y0:y1, x0:x1] |= shapes[piece]
    return words, outer, inks


def _declare(scan: Scan, kept: Arrays) -> None:
    width, height = kept["size"].tolist()
    if kept["coding"] == samples.FAX:
        polarity = {"BlackIs1": True} if scan.ink else {}
        samples.set_coding(scan.stream, samples.FAX, K=-1, Columns=width, Rows=height, **polarity)
    else:
        samples.set_coding(scan.stream, samples.JBIG2 if "head" in kept else lossless.FLATE)


def fill(plan: Plan, template: Template, moves: Floats) -> Iterator[Filling]:
    for hole in map(int, plan.get("scan_holes", ())):
        kept, room = template.kept(hole), template.room(hole)
        unmoved = partial(_coded, kept, 0 * moves, room)
        yield template.image_filling(hole, _coded(kept, moves, room), unmoved)


def _coded(kept: Arrays, moves: Floats, room: int = 0) -> bytes:
    """The scan's stream, made up to `room` bytes."""
    width, height = kept["size"].tolist()
    if "head" in kept:
        boxes, known, on_black = _moved_boxes(kept, moves), int(kept["known"]), bool(kept["ink"])
        coded = kept["head"].tobytes()
        coded += jbig2.placed(3, (width, height), boxes, kept["entries"], known, on_black=on_black)
        return coded + jbig2.padding(4, room - len(coded))
    staying = lossless.unpacked(kept["staying"], (height, -(-width // 8)))
    ink = np.unpackbits(staying, axis=1, count=width).view(bool)
    for place, shape in _moved_words(kept, moves):
        ink[place] |= shape
    if kept["coding"] == samples.FAX:
        return lossless.group_4(ink).ljust(room, b"\0")
    rows = np.packbits(ink, axis=1)
    return lossless.deflated(rows if kept["ink"] else ~rows, room)


def _moved_boxes(kept: Arrays, moves: Floats) -> Ints:
    pixels = np.rint(moves[kept["gap"]] / kept["pixel"]).clip(-kept["reach"], kept["reach"])
    boxes: Ints = kept["boxes"] + np.outer(pixels.astype(int), np.tile(kept["along"], 2))
    return boxes


def _moved_words(kept: Arrays, moves: Floats) -> Iterator[tuple[tuple[slice, slice], Bools]]:
    shapes, begin = np.unpackbits(kept["shapes"]).view(bool), 0
    for left, top, right, bottom in _moved_boxes(kept, moves).tolist():
        end = begin + (right - left) * (bottom - top)
        yield np.s_[top:bottom, left:right], shapes[begin:end].reshape(bottom - top, -1)
        begin = end


def reads_back(plan: Plan, copy: pymupdf.Document, moves: Floats) -> bool:
    """Whether a viewer finds all the ink of one scan's words where this copy should have it."""
    kept = {name.removeprefix("scan_"): plan[name] for name in plan if name.startswith("scan_")}
    if kept["hole"] in plan.get("overflowed", ()):
        return True
    for number in samples.numbers_of_filled(copy[int(kept["page"])], int(kept["room"])):
        bits = samples.bits(copy, number, *kept["size"].tolist())
        if all((bits[at][shape] == kept["ink"]).all() for at, shape in _moved_words(kept, moves)):
            return True
    return False
