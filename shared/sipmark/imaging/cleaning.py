"""Telling a picture's ink from its paper, its light and its dirt."""

import cv2
import numpy as np

from sipmark.arrays import Bytes, Floats
from sipmark.imaging.filters import blurred, closed, eroded, opened, resized

# To which a picture is reduced to see whether it is a negative. Letters still show at this size.
_DETAIL_PIXELS = 2_000_000
# Lengths are in sides of a square as large as the picture.
# What is wider than a line of text, than a letter's stroke, and than a scanner's grain.
_BROAD, _STROKE, _GRAIN = 1 / 60, 1 / 170, 1 / 2200
# The least lengths of a streak: longer than a letter is high, and than most words are long.
_STREAK_DOWN, _STREAK_ACROSS = 1 / 30, 1 / 12
# Of the ink of a letter's stroke. What is fainter is taken for dirt.
_FAINT = 0.25
# A grey that is this many times as common as others is taken for a stamp's.
_STAMP_GREY = 2
_RULE, _CROSSING = 15, 3  # pixels: the least length, and the widest thing that may interrupt it
# A picture is ruled if hairlines are this share of its ink, as in a form or a score.
_RULED = 0.1
# The share of a hairline's darkness that is put down to the viewer.
_HAIRLINE_EXCESS = 0.4


def darkness_of_detail(picture: Bytes) -> float:
    """Above 0 for dark letters on light paper, below for a negative, and near 0 if in doubt.

    Letters are thinner than what lies between them, so they skew the fine detail their way.
    """
    small, _ = resized(picture, min(1, (_DETAIL_PIXELS / picture.size) ** 0.5))
    detail = (blurred(small, 4) - small).ravel()
    squares = detail * detail
    return float(squares @ detail / (squares @ abs(detail) + 1e-9))


def ink_of(picture: Bytes) -> Floats:
    """How much darker than the paper about it each pixel is, from 0 to 1.

    This evens out the light. Whatever is broad, such as a desk or a viewer's frame, counts as
    paper.
    """
    broad = max(15, picture.size**0.5 * _BROAD)
    factor = min(1, 12 / broad)
    small, _ = resized(picture, factor)
    paper = closed(blurred(small, 0.6), broad * factor, broad * factor)
    return _against(np.asarray(cv2.resize(paper, picture.shape[::-1]), np.float32), picture)


def ink_under_dirt(picture: Bytes) -> Floats:
    """As `ink_of`, but only what has the shape of small letters counts. Large type is lost.

    A stamp, a stain or a highlighter's trace is broader than their strokes. A streak, a fold or a
    pen's line is longer than they are. Grain, moire and print from the back are fainter.
    """
    side = picture.size**0.5
    smooth = np.asarray(cv2.GaussianBlur(picture, (0, 0), max(0.5, side * _GRAIN)), np.uint8)
    stroke = max(7, side * _STROKE)
    # Widening a streak allows for a page that lies a little askew.
    paper = np.minimum.reduce([
        closed(smooth, stroke, stroke),
        closed(eroded(smooth, 3, 1), 1, max(4 * stroke, side * _STREAK_DOWN)),
        closed(eroded(smooth, 1, 3), max(10 * stroke, side * _STREAK_ACROSS), 1),
    ])  # fmt: skip
    ink = _against(paper.astype(np.float32), smooth)
    ink -= _FAINT * np.quantile(ink[::3, ::3], 0.997)
    return ink.clip(0, 1, out=ink)


def ink_over_stamp(ink: Floats) -> Floats | None:
    """Only what is darker than a half transparent stamp, whose strokes are all of one grey.

    None if the ink has no such grey.
    """
    some = ink[::2, ::2]
    darkest = float(np.quantile(some, 0.999))
    counts, levels = np.histogram(some, 16, (0.2 * darkest, 0.8 * darkest + 1e-6))
    if not counts.max() > _STAMP_GREY * np.median(counts):
        return None
    over: Floats = ink - np.float32(levels[counts.argmax() + 1] + 0.05 * darkest)
    return over.clip(0, 1, out=over)


def with_fainter_hairlines(picture: Bytes) -> Bytes | None:
    """Undo a viewer's widening of thin rules to a whole pixel. None if there are hardly any."""
    rules = np.zeros_like(picture)
    for across, down in ((1, 0), (0, 1)):
        thin = closed(picture, 3 * down, 3 * across) - picture
        bridged = closed(thin, _CROSSING * across, _CROSSING * down)
        long = opened(bridged, _RULE * across, _RULE * down)
        rules = np.maximum(rules, np.minimum(thin, long))
    paper = np.median(picture[::9, ::9])
    if rules.mean() <= _RULED * abs(picture[::3, ::3] - paper).mean():
        return None
    return picture + (rules * _HAIRLINE_EXCESS).astype(np.uint8)


def _against(paper: Floats, picture: Bytes) -> Floats:
    # The floor keeps the noise of dark surroundings from passing for ink.
    light = np.maximum(paper, 0.4 * float(paper.max()) + 1)
    ink: Floats = paper - picture
    ink /= light
    return ink.clip(0, 1, out=ink)
