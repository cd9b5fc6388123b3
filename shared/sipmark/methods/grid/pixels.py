"""The grid in the pixels of colour and grey pages.

Each picture is kept in a lighter and a darker version, coded so that a copy can take each cell
from either.
"""

import io
from collections.abc import Iterator
from functools import partial

import numpy as np
import pymupdf
from pikepdf import Name
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from sipmark.arrays import Bools, Bytes, Floats, Ints
from sipmark.codec.frames import CellCode
from sipmark.methods.method import OpenMaster, Plan
from sipmark.pdf.images import jpeg, lossless, samples
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.images.jpeg import Jpeg
from sipmark.pdf.write.template import Arrays, Filling, Template
from sipmark.survey.page_images import ENOUGH_AREA, PageImages, Picture

# Grey levels between the versions, the strongest choice first: in a plain block of 8 by 8 pixels,
# in a busy one, and in one with ink on white paper. Detail hides a change, and ink hides more.
_STRENGTHS = ((2, 4, 8), (2, 4, 6), (2, 4, 4), (2, 2, 2), (0, 2, 2))
# Grey levels; more would show in a plain block, or in ink.
_MOST_PLAIN_STEP, _MOST_LIGHTENING = 4, 6
_BUSY, _INKED = 24, 128  # from a block's darkest pixel to its lightest
_MOST_ERROR = 255**2 / 10**4.03  # mean squared: 40 dB, and a little for the luck of a copy
_MOST_JPEG_GROWTH = 1.2  # a fifth, as docs/images.md promises
_NEW_JPEG_STEPS = (4, 8, 14, 22)  # of quantization, tried from fine to coarse until the image fits
_TRUNCATED = 3  # JPEG 2000 that is so many times shorter than Flate was not kept whole
_MOST_PALETTE_STEP = 5  # levels in any channel; a colour further off is no shade of the same
_QUARTERS = np.tile(np.array([[0, 2], [3, 1]], np.int16), (4, 4))  # a dither over one block

_LEAST_SOLID = 0.1  # of an image with a soft mask; with less, its drawing is in the mask
_TRANSPARENT = "they are mostly transparent"
_FAIR_SHARE = 0.85  # of the spare bytes; the rest is for pictures that need more than theirs
_DEVICE_SPACES = {1: Name.DeviceGray, 3: Name.DeviceRGB, 4: Name.DeviceCMYK}


def install(master: OpenMaster, sample: CellCode) -> Plan:
    """Make a hole of each picture. The shortest is read back, as that costs least."""
    holes, rows, witness = [], [], {"pixel_room": np.array(1 << 62)}
    pictures = [] if master.keep_images else _worth_marking(master.survey.images)
    length = sum(picture.stream.get_int("/Length", 0) for picture in pictures)
    growth = 1 + _FAIR_SHARE * master.survey.images.spare_bytes / max(length, 1)
    for picture in pictures:
        amounts = {page: share / ENOUGH_AREA for page, share in picture.shares.items()}
        with master.survey.images.marking(amounts):
            # What a mask hides shows in no picture of the page, which then needs a tint.
            solid = samples.solid_share(picture.stream, master.view)
            if solid < 1 and not samples.bilevel_mask(picture.stream):
                if solid < _LEAST_SOLID:
                    raise samples.UnusableImageError(_TRANSPARENT)
                master.survey.images.obstacles |= dict.fromkeys(amounts, _TRANSPARENT)
            amounts |= {page: solid * amount for page, amount in amounts.items()}
            darks = [sample.dark(number, picture.cells.numbers) for number in (1, 2)]
            kept, room = _both_versions(picture, darks, growth)
            probes = _probes(kept, picture.cells) if room < witness["pixel_room"] else None
            master.survey.images.spend(picture.stream, room)
            _declare(picture, kept)
            kept["pages"] = np.array(list(amounts))
            holes.append(master.holes.image_hole(picture.stream, room, kept))
            rows.append(picture.cells.to_row())
            if probes is not None:
                facts = {"room": room, "index": len(holes) - 1, "page": min(picture.shares)}
                facts |= {"is_jpeg": "runs" in kept}
                witness = {f"pixel_{name}": np.array(fact) for name, fact in facts.items()}
                witness["pixel_probes"] = probes
    return {"pixel_holes": np.array(holes, int), "pixel_cells": np.array(rows)} | witness


def _worth_marking(images: PageImages) -> list[Picture]:
    """JPEG 2000 loses a little in another filter, which the paper behind marked words is spared."""
    by_words = set(images.marked_pages)
    return [
        picture
        for picture in images.pictures
        if samples.coding(picture.stream) != samples.JPEG_2000 or picture.shares.keys() - by_words
    ]


def _declare(picture: Picture, kept: Arrays) -> None:
    image = picture.stream
    channels = len(samples.lightening(image))
    if samples.coding(image) == samples.JPEG:
        transform = samples.parameters(image).get_int("/ColorTransform", -1)
        samples.set_coding(
            image, samples.JPEG, **{"ColorTransform": transform} if transform >= 0 else {}
        )
        return
    # JPEG 2000 may say these for itself.
    image.BitsPerComponent = 8
    image.ColorSpace = image.get("/ColorSpace", _DEVICE_SPACES[channels])
    if "runs" in kept:
        samples.set_coding(image, samples.JPEG)
    else:
        shape = {"Colors": channels, "Columns": picture.cells.width}
        samples.set_coding(image, lossless.FLATE, Predictor=15, **shape)


def fill(plan: Plan, template: Template, code: CellCode, number: int) -> Iterator[Filling]:
    for hole, row in zip(plan["pixel_holes"].tolist(), plan["pixel_cells"], strict=True):
        cells, kept, room = ImageCells.from_row(row), template.kept(hole), template.room(hole)
        coded = mixed_versions(kept, cells, code.dark(number, cells.numbers), room)
        # With no dark cells, Flate packs smaller than with any. A JPEG always fits.
        plain = partial(mixed_versions, kept, cells, np.zeros(cells.count, bool), room)
        yield template.image_filling(hole, coded, plain)


def reads_back(plan: Plan, copy: pymupdf.Document, code: CellCode, number: int) -> bool:
    """Whether one picture, decoded again, has each block from the version that it should."""
    if plan["pixel_holes"][plan["pixel_index"]] in plan.get("overflowed", ()):
        return True
    cells = ImageCells.from_row(plan["pixel_cells"][plan["pixel_index"]])
    light, dark = plan["pixel_probes"]
    by_block = code.dark(number, cells.numbers)[cells.of_blocks()]
    by_probe = by_block.repeat(cells.block_height // 8, 0).repeat(cells.block_width // 8, 1)
    wanted = np.where(by_probe[: light.shape[0], : light.shape[1], None], dark, light)
    for image in samples.numbers_of_filled(copy[int(plan["pixel_page"])], int(plan["pixel_room"])):
        if plan["pixel_is_jpeg"]:
            found = _block_means(copy.xref_stream_raw(image))
        else:
            found = _block_corners(np.frombuffer(copy.xref_stream(image), np.uint8), cells)
        if np.array_equal(found, wanted):
            return True
    return False


def _probes(kept: Arrays, cells: ImageCells) -> Bytes:
    """(2, rows, columns, channels): one pixel for each 8 by 8 of the lighter and the darker."""
    if "runs" in kept:
        runs = kept["lengths"].shape[1]
        return np.array([_block_means(jpeg.mixed(kept, np.full(runs, v))) for v in (False, True)])
    shape = (cells.height * cells.width * int(kept["channels"]),)
    light, change = (lossless.unpacked(kept[name], shape) for name in ("light", "change"))
    return np.array([_block_corners(each, cells) for each in (light, light + change)])


def _block_means(coded: bytes) -> Bytes:
    """A JPEG gives them for a fraction of the work of decoding it."""
    picture = Image.open(io.BytesIO(coded), formats=["JPEG"])
    picture.draft("L", (max(picture.width // 8, 1), max(picture.height // 8, 1)))
    return np.atleast_3d(np.asarray(picture))


def _block_corners(levels: Bytes, cells: ImageCells) -> Bytes:
    return levels.reshape(cells.height, cells.width, -1)[::8, ::8]


def _both_versions(
    picture: Picture, sample_copies: list[Bools], growth: float
) -> tuple[Arrays, int]:
    """What `mixed_versions` needs, and the room for its result.

    The samples say which cells are dark. `growth` is what the file can afford of each picture.
    """
    image, cells = picture.stream, picture.cells
    length, lightening = len(image.read_raw_bytes()), np.array(samples.lightening(image))
    if samples.coding(image) == samples.JPEG:
        opened = samples.open_coded(image)
        if not isinstance(opened, JpegImageFile):
            raise samples.UnusableImageError("an image cannot be decoded")
        own, coded = Jpeg.like(opened), samples.coded_bytes(image)
        if own.channel_block == (cells.block_width, cells.block_height):
            own, channels = own.by_channel(coded)
        else:
            channels = own.channels_of(coded)
        kept = _as_jpeg(own, channels, samples.levels(image), lightening, cells)
        if jpeg.room_for(kept) > _MOST_JPEG_GROWTH * length:
            raise samples.UnusableImageError("a JPEG would grow by more than a fifth")
        return kept, jpeg.room_for(kept)
    levels = samples.levels(image)
    if samples.coding(image) == samples.JPEG_2000 and not _is_lossless(picture, levels):
        kept = _as_new_jpeg(levels, lightening, cells, growth * length)
        return kept, jpeg.room_for(kept)
    kept = _as_flate(levels, lightening, samples.palette_of(image))
    lengths = [len(mixed_versions(kept, cells, dark, 0)) for dark in sample_copies]
    # More than the lengths of nearly any two copies differ by.
    return kept, max(lengths) * 201 // 200 + int(np.ptp(lengths)) + 512


def mixed_versions(kept: Arrays, cells: ImageCells, dark: Bools, room: int) -> bytes:
    """The image's stream with these cells dark, made up to `room` bytes."""
    if "runs" in kept:
        return jpeg.mixed(kept, dark[cells.of_runs()])
    channels = int(kept["channels"])
    shape = cells.height, cells.width * channels
    light, change = (lossless.unpacked(kept[name], shape) for name in ("light", "change"))
    by_sample = dark[cells.of_blocks()].repeat(cells.block_width * channels, axis=1)
    levels = light + change * by_sample.repeat(cells.block_height, axis=0)[: shape[0], : shape[1]]
    return lossless.flate(levels.reshape(cells.height, -1, channels), int(kept["predictor"]), room)


def _changes(levels: Bytes, lightening: Ints, unit: float) -> Iterator[tuple[Floats, Floats]]:
    """At each strength, how much lighter each block is in either version, in whole `unit`s."""
    is_rgb = len(lightening) == 3
    tone = np.asarray(Image.fromarray(levels).convert("L")) if is_rgb else levels[..., -1]
    tone = tone if lightening.sum() > 0 else ~tone
    darkest, lightest = (_by_block(tone, extreme) for extreme in (np.minimum, np.maximum))
    spread = lightest - darkest
    kind = (spread >= _BUSY).astype(int) + ((spread >= _INKED) & (lightest >= 250))
    white, black = darkest >= 254, lightest <= 1
    for strengths in _STRENGTHS:
        steps = np.array([max(round(each / unit), 1) if each else 0 for each in strengths])
        steps[0] *= steps[0] * unit <= _MOST_PLAIN_STEP
        total = steps[kind]
        # Bare margins stay bare, unless they are most of the page.
        if (white | black).mean() < 0.5:
            total[white | black] = 0
        # White paper gets no lighter, so lightening an inked block changes only its ink.
        ups = np.append(steps[:2] // 2, min(-(-5 * steps[2] // 8), _MOST_LIGHTENING // unit))
        up = np.where(white, 0, np.where(black, total, ups[kind]))
        yield up * unit, (up - total) * unit


def _by_block(tone: Bytes, extreme: np.ufunc) -> Bytes:
    rows = extreme.reduceat(tone, np.arange(0, tone.shape[0], 8), axis=0)
    blocks: Bytes = extreme.reduceat(rows, np.arange(0, tone.shape[1], 8), axis=1)
    return blocks


def _shifted(levels: Bytes, lightening: Ints, by_block: Floats) -> Bytes:
    """A fraction of a level is dithered, so that it shows in the block's mean."""
    quarters = np.rint(4 * by_block).astype(np.int16).repeat(8, axis=1)[:, None]
    change = (quarters + np.tile(_QUARTERS, by_block.shape[1])) >> 2
    change = change.reshape(8 * len(by_block), -1)[: levels.shape[0], : levels.shape[1]]
    shifted = levels.copy()
    for channel in lightening.nonzero()[0].tolist():
        shifted[..., channel] = (levels[..., channel] + change * int(lightening[channel])).clip(
            0, 255
        )
    return shifted


def _error(master: Bytes, light: Bytes, dark: Bytes) -> float:
    """The mean squared error of a copy, from every third row, which visits all rows of a block."""
    misses = [each[::3].astype(np.float32) - master[::3] for each in (light, dark)]
    squares = [np.square(miss, out=miss).mean() for miss in misses]
    # On the screen, black ink changes all three colours.
    inks = 4 if master.shape[2] == 4 else 1
    return inks * float(np.mean(squares))


def _as_jpeg(
    coding: Jpeg, channels: Bytes, master: Bytes, lightening: Ints, cells: ImageCells
) -> Arrays:
    """At the greatest strength that is faithful to `master`, the pixels as Pillow decodes them."""
    moved = lightening * np.array([1, 0, 0]) if coding.mode == "YCbCr" else lightening
    moved = moved[-channels.shape[2] :]
    # A channel that is coded by itself may be coarser than the picture.
    tones = master[
        :: cells.block_height // coding.block[1], :: cells.block_width // coding.block[0]
    ]
    first = int(moved.nonzero()[0][0])
    step, working_step = coding.tables[first][0], coding.working_tables[first][0]
    # One step of a block's first coefficient is an eighth as many grey levels.
    for changes in _changes(tones, lightening, max(step / 8, 1)):
        light, dark = (_shifted(channels, moved, each * working_step / step) for each in changes)
        kept = coding.both(light, dark, cells.run)
        whole = (
            jpeg.mixed(kept, np.full(kept["lengths"].shape[1], each)) for each in (False, True)
        )
        decoded = (samples.of_picture(Image.open(io.BytesIO(each))) for each in whole)
        if _error(master, *decoded) < _MOST_ERROR:
            return kept
    raise samples.UnusableImageError("an image would lose too much in being coded anew")


def _as_new_jpeg(levels: Bytes, lightening: Ints, cells: ImageCells, room: float) -> Arrays:
    """As finely as fits in the `room`, or else as coarsely as is faithful."""
    if levels.shape[2] == 4:
        raise samples.UnusableImageError("an image has colours of an unusual kind")
    block, kept = (cells.block_width, cells.block_height), None
    channels = levels
    if levels.shape[2] == 3:
        channels = np.asarray(Image.fromarray(levels).convert("YCbCr"))
    for step in _NEW_JPEG_STEPS:
        try:
            kept = _as_jpeg(
                Jpeg.even(levels.shape[2], block, step), channels, levels, lightening, cells
            )
        except samples.UnusableImageError:
            if kept is None:
                raise
            break
        if jpeg.room_for(kept) <= room:
            break
    assert kept is not None
    return kept


def _as_flate(levels: Bytes, lightening: Ints, palette: Bytes | None) -> Arrays:
    if palette is None:
        pairs = (
            [_shifted(levels, lightening, change) for change in changes]
            for changes in _changes(levels, lightening, 1)
        )
        light, dark = next(pair for pair in pairs if _error(levels, *pair) < _MOST_ERROR)
    else:
        light, dark = _in_palette(levels, palette)
    return {
        "light": lossless.packed(light),
        "change": lossless.packed(dark - light),
        "channels": np.array(len(lightening)),
        "predictor": np.array(lossless.best_predictor(levels)),
    }


def _is_lossless(picture: Picture, levels: Bytes) -> bool:
    coded = samples.coded_bytes(picture.stream)
    if not samples.is_reversible(coded):
        return False
    return len(lossless.flate(levels, lossless.best_predictor(levels))) < _TRUNCATED * len(coded)


def _in_palette(indexes: Bytes, palette: Bytes) -> tuple[Bytes, Bytes]:
    """Each colour is swapped for a slightly lighter or darker one, where the palette has one."""
    steps = palette.astype(int) - palette[:, None]
    tables = np.tile(np.arange(256, dtype=np.uint8), (2, 1))
    for table, wanted in zip(tables, (1, -2), strict=True):
        misses = ((steps - wanted) ** 2).mean(axis=2)
        misses[abs(steps).max(axis=2) > _MOST_PALETTE_STEP] = np.inf
        table[: len(palette)] = np.where(
            misses.min(axis=1) < wanted**2, misses.argmin(axis=1), table[: len(palette)]
        )
    light, dark = tables[:, indexes]
    colours = (palette.take(each[..., 0], axis=0, mode="clip") for each in (indexes, light, dark))
    if (light != dark).mean() < 0.5 or _error(*colours) > _MOST_ERROR:
        raise samples.UnusableImageError("an image's palette has too few shades")
    return light, dark
