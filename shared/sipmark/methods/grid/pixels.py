"""The grid in the pixels of colour and grey pages: a copy takes each cell lighter or darker."""

import io
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pymupdf
from pikepdf import Name
from PIL import Image

from sipmark.arrays import Bools, Bytes
from sipmark.codec.key import Key
from sipmark.codec.spread import SpreadCode, image_cells
from sipmark.methods.grid import shades
from sipmark.methods.method import SAMPLE_KEY, OpenMaster, Plan
from sipmark.pdf.images import jpeg, lossless, samples
from sipmark.pdf.images.cells import ImageCells
from sipmark.pdf.write.template import Arrays, Filling, Template
from sipmark.survey.page_images import ENOUGH_AREA, PageImages, Picture

spread_code = lru_cache(maxsize=8)(SpreadCode)
_FAIR_SHARE = 0.85  # of the spare bytes; the rest is for pictures that need more than theirs
_DEVICE_SPACES = {1: Name.DeviceGray, 3: Name.DeviceRGB, 4: Name.DeviceCMYK}


def install(master: OpenMaster) -> Plan:
    """Make a hole of each picture. The shortest is read back, as that costs least."""
    holes, rows, witness = [], [], {"pixel_room": np.array(1 << 62)}
    pictures = [] if master.keep_images else _worth_marking(master.images)
    sample = [spread_code(SAMPLE_KEY, master.sha256).marks(n) for n in (1, 2) if pictures]
    length = sum(picture.stream.get_int("/Length", 0) for picture in pictures)
    growth = 1 + _FAIR_SHARE * master.images.spare_bytes / max(length, 1)
    for picture in pictures:
        amounts = {page: share / ENOUGH_AREA for page, share in picture.shares.items()}
        with master.images.marking(amounts):
            darks = [_dark(picture.cells, marks) for marks in sample]
            kept, room = shades.both_versions(picture, darks, growth)
            probes = _probes(kept, picture.cells) if room < witness["pixel_room"] else None
            master.images.spend(picture.stream, room)
            _declare(picture, kept)
            holes.append(master.holes.image_hole(picture.stream, room, kept))
            rows.append(picture.cells.to_row())
            if probes is not None:
                facts = {"room": room, "index": len(holes) - 1, "page": min(picture.shares)}
                facts |= {"is_jpeg": "runs" in kept}
                witness = {f"pixel_{name}": np.array(fact) for name, fact in facts.items()}
                witness["pixel_probes"] = probes
    named = {"master": np.frombuffer(bytes.fromhex(master.sha256), np.uint8)}
    return {"pixel_holes": np.array(holes, int), "pixel_cells": np.array(rows)} | witness | named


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


def fill(plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
    if not len(plan["pixel_holes"]):
        return
    marks = _marks(plan, key, number)
    for hole, row in zip(plan["pixel_holes"].tolist(), plan["pixel_cells"], strict=True):
        cells, kept, room = ImageCells.from_row(row), template.kept(hole), template.room(hole)
        if len(coded := shades.mixed(kept, cells, _dark(cells, marks), room)) > room:
            # A last resort: with no dark cells, Flate packs smaller than with any.
            coded = shades.mixed(kept, cells, np.zeros(cells.count, bool), room)
        yield template.image_filling(hole, coded)


def reads_back(plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
    """Whether one picture, decoded again, has each block from the version that it should."""
    if not len(plan["pixel_holes"]):
        return True
    cells = ImageCells.from_row(plan["pixel_cells"][plan["pixel_index"]])
    light, dark = plan["pixel_probes"]
    by_block = _dark(cells, _marks(plan, key, number))[cells.of_blocks()]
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


def _marks(plan: Plan, key: Key, number: int) -> Bools:
    return spread_code(key, plan["master"].tobytes().hex()).marks(number)


def _dark(cells: ImageCells, marks: Bools) -> Bools:
    return marks[image_cells(cells.first, np.arange(cells.count))]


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
