"""Surveying a master's live text: its words, its usable gaps, and slots to move them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import deflate
import numpy as np
from pikepdf import Array, Object, Pdf, Stream

from sipmark.arrays import Bytes, Floats, Ints, after
from sipmark.pdf.content.folding import FoldedSlots, can_move_lines, fold_slots
from sipmark.pdf.content.reader import Batch, ContentReader, ObjectId, Text, content_streams
from sipmark.pdf.open.opening import members, numbers
from sipmark.pdf.words import Box, Ink, WordGeometry, group_words
from sipmark.pdf.write.template import packed_in_place_of
from sipmark.survey.any_script import BatchWords, ink_pages, leaders, script_words
from sipmark.survey.gaps import Gaps, given_gaps, usable_gaps
from sipmark.survey.layout import Layout, PageLayout
from sipmark.survey.page_images import PageImages
from sipmark.survey.rules import SurveyRules
from sipmark.survey.stored import StoredPages, UnfitLayoutError

_LETTER = [0.0, 0.0, 612.0, 792.0]
_MOST_UNPACKED_BYTES = 64 << 20  # of content; streams beyond it are kept deflated
_FEWEST_GAPS_A_PAGE = 20  # below this, a title may be typewritten
# How much moving words may add: a share of the file, and bytes for each page. Chosen so that
# ordinary prose keeps its gaps.
_GROWTH, _GROWTH_A_PAGE = 0.1, 1400
_SAMPLED_STREAMS = 4  # that tell whether all have to be measured
_TYPICAL_MOVE = 0.03  # ems: the spread of a copy's moves
_THINNINGS = 4  # tries to fit, each with fewer runs; one or two usually do


@dataclass(frozen=True)
class SlottedStream:
    """A content stream whose slots move nothing yet. The document itself is not yet changed."""

    stream: Stream
    slots: FoldedSlots  # they name gaps by title-wide index
    length: int
    kept: bytes
    packed: bool  # a long book's streams would not fit in memory otherwise

    def content(self) -> bytearray:
        return bytearray(
            deflate.deflate_decompress(self.kept, self.length) if self.packed else self.kept
        )

    def filled(self, moves: Floats) -> bytes:
        return self.slots.writer(self.content())(self.slots.spell(moves))

    def pack(self) -> "SlottedStream":
        return replace(self, kept=bytes(deflate.deflate_compress(self.kept, 1)), packed=True)


@dataclass(frozen=True)
class Survey:
    """The layout, and what else the methods need to know of a master to write its stencil."""

    layout: Layout
    gap_room: Floats  # by title-wide gap: how much it may change
    gap_em: Floats
    streams: list[SlottedStream]
    shown_gaps: Ints  # by page, counting those of streams that it shares with an earlier page
    open_saves: list[int | None]  # by page: q left open, or None if nothing can safely follow
    images: PageImages = field(default_factory=PageImages)


def survey_text(
    pdf: Pdf, file_bytes: int, rules: SurveyRules, stored: Layout | None = None
) -> Survey:
    """Of live text alone, with the gaps of the `stored` layout if there is one.

    No page has `few_gaps` yet.
    """
    survey = partial(_survey, pdf, file_bytes, rules)
    if stored is not None:
        if len(stored) != len(pdf.pages):
            raise UnfitLayoutError
        return survey(stored=stored)
    found = survey()
    layout = found.layout
    sparse = layout.gap_counts < _FEWEST_GAPS_A_PAGE
    enough = max(5 * layout.gap_count, _FEWEST_GAPS_A_PAGE * len(layout))
    if layout.word_counts[sparse].sum() > enough:
        typewritten = survey(typewritten=True)
        if typewritten.layout.gap_counts[sparse].sum() > enough:
            found, survey = typewritten, partial(survey, typewritten=True)
    share, allowed = 1.0, _GROWTH * file_bytes + _GROWTH_A_PAGE * len(layout)
    for _ in range(_THINNINGS if rules.bounded_growth else 0):
        if (growth := _growth(found, allowed)) <= allowed:
            break
        share *= max(0.9 * allowed / growth, 0.5)
        found = survey(share=share)
    return found


def _growth(survey: Survey, allowed: float) -> float:
    """Bytes that a copy's streams would add. It is only estimated if that is far from `allowed`."""
    moves = np.random.default_rng(0).normal(0, _TYPICAL_MOVE * survey.gap_em)
    moves = np.append(moves, 0)

    def of(streams: list[SlottedStream]) -> int:
        return sum(
            len(packed_in_place_of(each.stream, each.filled(moves)))
            - each.stream.get_int("/Length", 0)
            for each in streams
        )

    streams = sorted(survey.streams, key=lambda each: -len(each.slots.offset))
    sample = streams[:: len(streams) // _SAMPLED_STREAMS + 1]
    estimate = of(sample) * len(streams) / max(len(sample), 1)
    return estimate if estimate < 0.7 * allowed else of(streams)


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


def _survey(
    pdf: Pdf,
    file_bytes: int,
    rules: SurveyRules,
    *,
    stored: Layout | None = None,
    typewritten: bool = False,
    share: float = 1,
) -> Survey:
    reader = ContentReader(pdf, file_bytes, any_script=rules.any_script)
    boxes, shown_boxes = zip(*_boxes(pdf), strict=True)
    pages: list[PageLayout] = []
    streams: list[SlottedStream] = []
    gaps_in: dict[ObjectId, int] = {}
    all_gaps, shown, open_saves = [], [], []
    first_gap = kept_bytes = 0
    for batch in reader.batches((page.obj for page in pdf.pages), rules.batch_bytes):
        own = slice(len(pages), len(pages) + len(batch.open_saves))
        given = None if stored is None else StoredPages.of(stored, own)
        words = _words(batch, rules, given)
        owner, owners = _owners(batch, words)
        geometry, visible = words.geometry, np.array(shown_boxes[own])
        if given:
            gaps = given_gaps(geometry, owner, given.has_gaps(geometry), rules, words.room)
        else:
            gaps = usable_gaps(
                geometry, owner, visible, rules, most_room=words.room, typewritten=typewritten
            ).thinned(share)
        for slotted in _slotted(batch, words, gaps, visible, first_gap):
            kept_bytes += slotted.length
            streams.append(slotted.pack() if kept_bytes > _MOST_UNPACKED_BYTES else slotted)
        by_page = _by_page(words.geometry, gaps, boxes[own], first_gap)
        for page, repeated in zip(by_page, batch.repeated, strict=True):
            pages.append(page)
            shown.append(len(page.gaps) + sum(gaps_in.get(stream, 0) for stream in repeated))
            counts = np.bincount(owner[gaps.word[page.first_gap - first_gap :][: len(page.gaps)]])
            gaps_in |= {owners[index]: counts[index] for index in counts.nonzero()[0]}
        all_gaps.append(gaps)
        open_saves += batch.open_saves
        first_gap += len(gaps.word)
    room = np.concatenate([gaps.room for gaps in all_gaps])
    em = np.concatenate([gaps.em for gaps in all_gaps])
    return Survey(Layout.of(pages), room, em, streams, np.array(shown), open_saves)


def _by_page(
    geometry: WordGeometry, gaps: Gaps, boxes: Sequence[Box], first_gap: int
) -> Iterator[PageLayout]:
    word_bounds = geometry.page.searchsorted(np.arange(len(boxes) + 1))
    bounds = np.column_stack((word_bounds, gaps.word.searchsorted(word_bounds))).tolist()
    for box, ((word, gap), (last_word, last_gap)) in zip(boxes, pairwise(bounds), strict=True):
        words = geometry.words[word:last_word]
        words = replace(words, line=words.line - words.line[:1])
        yield PageLayout(
            box, words, gaps.word[gap:last_gap] - word, first_gap + gap, few_gaps=False
        )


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


def _words(batch: Batch, rules: SurveyRules, stored: StoredPages | None) -> BatchWords:
    if rules.any_script:
        return script_words(batch.texts, stored, pypdf=rules.pypdf)
    ink = Ink.joined([text.glyphs.ink for text in batch.texts])
    none = np.zeros(len(ink.x), bool)
    movable = [can_move_lines(text) for text in batch.texts]
    return BatchWords(group_words(ink, ink_pages(batch.texts)), None, none, none, none, movable)


def _owners(batch: Batch, words: BatchWords) -> tuple[Ints, list[ObjectId]]:
    """For each word, the one fresh stream that shows it, or -1; and those streams."""
    owners: list[ObjectId] = []
    by_glyph = [np.empty(0, int)]
    for text in batch.texts:
        # A show whose operands and operator lie in different streams could not be rewritten whole.
        first = text.stream_of(np.maximum(text.glyphs.operand, 0))
        whole = text.fresh[first] & text.fresh[text.show_stream]
        by_glyph.append(np.where(whole, first + len(owners), -1).take(text.glyphs.ink_show))
        owners += [stream.objgen for stream in text.streams]
    glyph_owner, word_of = np.concatenate(by_glyph), words.geometry.word_of
    glyph_owner[words.stuck] = -1
    owner = np.zeros(len(words.geometry.words), int)
    owner[word_of] = glyph_owner
    owner[word_of[glyph_owner != owner.take(word_of)]] = -1
    return owner, owners


def _slotted(
    batch: Batch, words: BatchWords, gaps: Gaps, boxes: Floats, first_gap: int
) -> Iterator[SlottedStream]:
    if not len(gaps.word):
        return
    word_of = words.geometry.word_of
    # Only the words inside a run move: those with a usable gap on either side.
    inner = (gaps.word[1:] == gaps.word[:-1] + 1).nonzero()[0]
    gap_before = np.full(word_of.max() + 1, -1)
    gap_before[gaps.word[inner] + 1] = first_gap + inner
    smallest = np.full(len(batch.open_saves), np.inf)
    np.minimum.at(smallest, words.geometry.page[gaps.word], gaps.em)
    done = 0
    for index, text in enumerate(batch.texts):
        own = slice(done, done := done + len(text.glyphs.ink.x))
        moved = after(-1, gap_before.take(word_of[own]))
        if moved.max() >= 0:
            leader = leaders(text)
            word, stacked = moved.take(leader), after(False, words.stacked[own]).take(leader)
            shielded, movable = text.glyphs.ink_index[words.shielded[own]], words.movable[index]
            folded = fold_slots(text, word, stacked, shielded, movable, smallest, boxes)
            yield from _by_stream(text, *folded)


def _by_stream(
    text: Text, content: Bytes, parts: Ints, slots: FoldedSlots
) -> Iterator[SlottedStream]:
    bounds = slots.offset.searchsorted(parts)
    edited = (np.diff(parts, axis=0) != np.diff(text.parts, axis=0))[0] | (bounds[0] < bounds[1])
    for index in (text.fresh & edited).nonzero()[0].tolist():
        begin, end = parts[:, index]
        piece, own = content[begin : end - 1].tobytes(), slots[slice(*bounds[:, index])]
        own = replace(own, offset=own.offset - begin)
        yield SlottedStream(text.streams[index], own, len(piece), piece, packed=False)
