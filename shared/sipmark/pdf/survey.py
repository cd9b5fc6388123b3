"""The costly look at a master, taken once: its words, its usable gaps, and slots to move them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import deflate
import numpy as np
from pikepdf import Array, Object, Pdf, Stream

from sipmark.arrays import Bytes, Floats, Ints, after
from sipmark.pdf.any_script import PageWords, leaders, script_words
from sipmark.pdf.content.folding import FoldedSlots, fold_slots
from sipmark.pdf.content.reader import ContentReader, ObjectId, PageText, Text, content_streams
from sipmark.pdf.content.slots import Slots, insert_slots
from sipmark.pdf.gaps import WORD_GAPS, GapRules, Gaps, usable_gaps
from sipmark.pdf.layout import Box, Layout, PageLayout
from sipmark.pdf.opening import members, numbers
from sipmark.pdf.words import Ink, group_words

_LETTER = [0.0, 0.0, 612.0, 792.0]
_MOST_UNPACKED_BYTES = 64 << 20
_FEWEST_GAPS_A_PAGE = 20  # below this, a title may be typewritten


@dataclass(frozen=True)
class SlottedStream:
    """A content stream whose slots move nothing yet. The document itself is not yet changed."""

    stream: Stream
    slots: Slots | FoldedSlots  # they name gaps by title-wide index
    length: int
    kept: bytes
    packed: bool  # a long book's streams would not fit in memory otherwise

    def content(self) -> bytearray:
        return bytearray(
            deflate.deflate_decompress(self.kept, self.length) if self.packed else self.kept
        )

    def pack(self) -> "SlottedStream":
        return replace(self, kept=bytes(deflate.deflate_compress(self.kept, 1)), packed=True)


@dataclass(frozen=True)
class Survey:
    layout: Layout
    gap_room: Floats  # by title-wide gap: how much it may change
    gap_em: Floats
    streams: list[SlottedStream]
    shown_gaps: Ints  # by page, counting those of streams that it shares with an earlier page
    open_saves: list[int | None]  # by page: q left open, or None if nothing can safely follow


def survey(pdf: Pdf, file_bytes: int, rules: GapRules = WORD_GAPS) -> Survey:
    found, typewritten_gaps = _survey(pdf, file_bytes, rules, typewritten=False)
    if typewritten_gaps > max(5 * found.layout.gap_count, _FEWEST_GAPS_A_PAGE * len(found.layout)):
        found, _ = _survey(pdf, file_bytes, rules, typewritten=True)
    return found


def visible_box(page: Object) -> Box:
    def corners(name: str) -> Box | None:
        x0, y0, x1, y1 = numbers(Array(members(page.get(name))[:4]), 4) or [0, 0, 0, 0]
        return (
            (min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)) if x0 != x1 and y0 != y1 else None
        )

    media = corners("/MediaBox") or (_LETTER[0], _LETTER[1], _LETTER[2], _LETTER[3])
    crop = corners("/CropBox") or media
    box = (
        max(media[0], crop[0]),
        max(media[1], crop[1]),
        min(media[2], crop[2]),
        min(media[3], crop[3]),
    )
    return box if box[0] < box[2] and box[1] < box[3] else media


def _survey(pdf: Pdf, file_bytes: int, rules: GapRules, *, typewritten: bool) -> tuple[Survey, int]:
    """The survey, and how many gaps the sparse pages would have if the title were typewritten."""
    reader = ContentReader(pdf, file_bytes, any_script=rules.any_script)
    pages, all_gaps, shown, open_saves = [], [], [], []
    streams: list[SlottedStream] = []
    gaps_in: dict[ObjectId, int] = {}
    first_gap = typewritten_gaps = kept_bytes = 0
    for page, (box, shown_box) in zip(pdf.pages, _boxes(pdf), strict=True):
        text = reader.read(page.obj)
        words = _words(text, rules)
        geometry = words.geometry
        owner, owners = _owners(text, words)
        usable = partial(usable_gaps, geometry, owner, shown_box, rules, most_room=words.room)
        gaps = usable(typewritten=typewritten)
        if len(gaps.word) < _FEWEST_GAPS_A_PAGE:
            typewritten_gaps += len(usable(typewritten=True).word)
        for slotted in _slot_page(text, words, gaps, first_gap, rules) if len(gaps.word) else ():
            kept_bytes += slotted.length
            streams.append(slotted.pack() if kept_bytes > _MOST_UNPACKED_BYTES else slotted)
        shown.append(len(gaps.word) + sum(gaps_in.get(stream, 0) for stream in text.repeated))
        gaps_in |= {
            owners[index]: count
            for index, count in enumerate(np.bincount(owner[gaps.word]))
            if count
        }
        pages.append(PageLayout(box, geometry.words, gaps.word, first_gap, tinted=False))
        all_gaps.append(gaps)
        open_saves.append(text.open_saves)
        first_gap += len(gaps.word)
    room = np.concatenate([gaps.room for gaps in all_gaps])
    em = np.concatenate([gaps.em for gaps in all_gaps])
    return Survey(
        Layout.of(pages), room, em, streams, np.array(shown), open_saves
    ), typewritten_gaps


def _boxes(pdf: Pdf) -> list[tuple[Box, Box]]:
    """Each page's box, and how much of its content any page shows: halves of a spread share it."""
    pages = [
        (visible_box(p.obj), tuple(s.objgen for s in content_streams(p.obj))) for p in pdf.pages
    ]
    shown: dict[tuple[ObjectId, ...], Box] = {}
    for box, content in pages:
        left, bottom, right, top = zip(box, shown.get(content, box), strict=True)
        shown[content] = min(left), min(bottom), max(right), max(top)
    return [(box, shown[content]) for box, content in pages]


def _words(page: PageText, rules: GapRules) -> PageWords:
    if rules.any_script:
        return script_words(page.texts)
    geometry = group_words(Ink.joined([text.glyphs.ink for text in page.texts]))
    none = np.zeros(len(geometry.word_of), bool)
    return PageWords(geometry, None, none, none)


def _owners(page: PageText, words: PageWords) -> tuple[Ints, list[ObjectId]]:
    """For each word, the one fresh stream that shows it, or -1; and those streams."""
    owners: list[ObjectId] = []
    by_glyph = [np.empty(0, int)]
    for text in page.texts:
        index = np.where(text.fresh, np.arange(len(text.fresh)) + len(owners), -1)
        owners += [stream.objgen for stream in text.streams]
        # A show whose operands and operator lie in different streams could not be rewritten whole.
        first, last = (
            text.parts.searchsorted(text.tokens.start[token], "right") - 1
            for token in (np.maximum(text.glyphs.operand, 0), text.shows.token)
        )
        whole = (first == last) | (np.array(text.fresh)[first] & np.array(text.fresh)[last])
        by_glyph.append(np.where(whole, index[first], -1).take(text.glyphs.show[text.glyphs.inked]))
    glyph_owner, word_of = np.concatenate(by_glyph), words.geometry.word_of
    glyph_owner[words.stuck] = -1
    owner = np.zeros(len(words.geometry.words), int)
    owner[word_of] = glyph_owner
    owner[word_of[glyph_owner != owner.take(word_of)]] = -1
    return owner, owners


def _slot_page(
    page: PageText, words: PageWords, gaps: Gaps, first_gap: int, rules: GapRules
) -> Iterator[SlottedStream]:
    word_of = words.geometry.word_of
    # Only the words inside a run move: those with a usable gap on either side.
    inner = (gaps.word[1:] == gaps.word[:-1] + 1).nonzero()[0]
    gap_before = np.full(word_of.max() + 1, -1)
    gap_before[gaps.word[inner] + 1] = first_gap + inner
    done = 0
    for text in page.texts:
        own = slice(done, done := done + len(text.glyphs.ink.x))
        moved = after(-1, gap_before.take(word_of[own]))
        if moved.max() >= 0:
            if rules.any_script:
                leader = leaders(text)
                word, stacked = moved.take(leader), after(False, words.stacked[own]).take(leader)
                yield from _by_stream(text, *fold_slots(text, word, stacked, float(gaps.em.min())))
            else:
                # A blank goes along with the glyph before it.
                word = moved.take(text.glyphs.inked.cumsum())
                yield from _by_stream(text, *insert_slots(text, word, float(gaps.em.max())))


def _by_stream(
    text: Text, content: Bytes, parts: Ints, slots: Slots | FoldedSlots
) -> Iterator[SlottedStream]:
    bounds = slots.offset.searchsorted(parts)
    for index, stream in enumerate(text.streams):
        piece = content[parts[index] : parts[index + 1] - 1]
        edited = len(piece) != text.parts[index + 1] - 1 - text.parts[index]
        if text.fresh[index] and (edited or bounds[index] < bounds[index + 1]):
            own = slots[bounds[index] : bounds[index + 1]]
            own = replace(own, offset=own.offset - parts[index])
            yield SlottedStream(stream, own, len(piece), piece.tobytes(), packed=False)
