"""Reading pages' content streams, and those of the forms that they draw.

Several pages can be read as one text. An array operation costs much the same for one page as for
ten, so that is faster. Text in a layer that is off when the document opens is left out.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object, Pdf, Stream

from sipmark.arrays import Bools, Ints
from sipmark.pdf.content.fonts import Font, load_font
from sipmark.pdf.content.glyphs import INVISIBLE_MODE, Glyphs, place_glyphs
from sipmark.pdf.content.operators import DRAW, SPACED_SHOW, Operators
from sipmark.pdf.content.states import IDENTITY, Shows, State, States, find_shows, multiply
from sipmark.pdf.content.tokens import PAGE_BREAK, Tokens, code, tokenize
from sipmark.pdf.open import refusals as limits
from sipmark.pdf.open.opening import entry, members, numbers
from sipmark.pdf.open.refusals import too_large

_OPENERS, _END = (code("BMC"), code("BDC")), code("EMC")

ObjectId = tuple[int, int]
_MOST_CACHED_FONTS = 512  # bounds the memory of a book that has new fonts on every page
_BYTES_A_DRAW = 200  # even an empty form costs a viewer about as much as this much content
_MOST_PAGES_AT_ONCE = 64  # bounds a batch of nearly empty pages
_MOST_FORM_BYTES_AT_ONCE = 1 << 20  # bounds the memory that a batch's forms take


@dataclass(frozen=True)
class Text:
    """The text of one form, or of some pages' own streams. Line ends join a page's streams."""

    first_page: int  # in its batch; `shows.page` counts on from it
    streams: list[Stream]
    fresh: Bools  # false for a stream that was drawn before, which has its slots already
    parts: Ints  # (2, streams): where each begins in `content`, and where its line end ends
    content: bytes
    operators: Operators
    shows: Shows
    glyphs: Glyphs

    @property
    def tokens(self) -> Tokens:
        return self.operators.tokens

    def stream_of(self, token: Ints) -> Ints:
        begun: Ints = self.parts[0].searchsorted(self.tokens.start.take(token), "right")
        return begun - 1

    @cached_property
    def show_stream(self) -> Ints:
        return self.stream_of(self.shows.token)

    @cached_property
    def ink_page(self) -> Ints:
        """By inked glyph: its page in the batch."""
        return (self.first_page + self.shows.page).take(self.glyphs.ink_show)


@dataclass
class Batch:
    """Pages that were read together. The last two lists are by page."""

    texts: list[Text] = field(default_factory=list)
    repeated: list[list[ObjectId]] = field(default_factory=list)  # streams that were drawn before
    open_saves: list[int | None] = field(default_factory=list)  # q left open; None if unbalanced


@dataclass(frozen=True)
class _Source:
    """A page's own streams, or a form. One that cannot be read whole has no streams."""

    streams: list[Stream]
    fresh: list[bool]
    lengths: list[int]
    content: bytes
    resources: Dictionary
    repeated: list[ObjectId]
    readable: bool


@dataclass(frozen=True)
class _Parsed:
    sources: list[_Source]
    operators: Operators
    states: States
    hidden: Bools  # by token


def content_streams(page: Object) -> list[Stream]:
    contents = page.get("/Contents")
    if isinstance(contents, Stream):
        return [contents]
    return [part for part in members(contents) if isinstance(part, Stream)]


class ContentReader:
    """Reads the pages of one document in turn. A form is read only where it is first drawn."""

    def __init__(self, pdf: Pdf, file_bytes: int, *, any_script: bool = False) -> None:
        self._load_font = partial(load_font, any_script=any_script)
        self._layers = _Layers(pdf)
        self._fonts: dict[ObjectId, Font] = {}
        self._seen: set[ObjectId] = set()
        self._allowance = limits.MOST_STREAM_BYTES + limits.MOST_INFLATION * file_bytes
        # What a viewer would go through: forms that draw each other twice over make this explode.
        self._drawn = 0
        self._drawn_by: dict[ObjectId, int] = {}

    def read(self, page: Object) -> Batch:
        return next(self.batches([page], 0))

    def batches(self, pages: Iterable[Object], least_bytes: int) -> Iterator[Batch]:
        """Read the pages in batches that have at least so much content, as far as there is any."""
        waiting: list[_Source] = []
        for page in pages:
            waiting.append(self._source(content_streams(page), entry(page, "/Resources")))
            size = sum(len(source.content) for source in waiting)
            if size >= least_bytes or len(waiting) >= _MOST_PAGES_AT_ONCE:
                yield self._read_some(waiting)
        while waiting:
            yield self._read_some(waiting)

    @np.errstate(all="ignore")
    def _read_some(self, waiting: list[_Source]) -> Batch:
        """Take all the waiting pages, or fewer if their forms would fill the memory."""
        if len(self._fonts) > _MOST_CACHED_FONTS:
            self._fonts.clear()
        batch, parsed = Batch(), self._parse(waiting[:], State())
        for index, source in enumerate(waiting):
            if sum(len(form.content) for form in batch.texts) > _MOST_FORM_BYTES_AT_ONCE:
                parsed = self._parse(waiting[:index], State())
                break
            whole = source.readable and parsed.operators.pairs_close[index]
            batch.open_saves.append(parsed.states.open_saves[index] if whole else None)
            batch.repeated.append(source.repeated)
            self._drawn = len(source.content) + _BYTES_A_DRAW
            self._read_forms(parsed, index, batch, 1)
            if self._drawn > limits.MOST_DRAWN_BYTES:
                most = limits.in_megabytes(limits.MOST_DRAWN_BYTES)
                raise too_large(f"has a page whose forms expand to more than {most}")
        batch.texts += _text(parsed, 0)
        del waiting[: len(parsed.sources)]
        return batch

    def _source(self, streams: list[Stream], resources: Dictionary) -> _Source:
        repeated: list[ObjectId] = []
        fresh = [self._is_new(stream, repeated) for stream in streams]
        pieces = list(self._inflate(streams, fresh))
        if len(pieces) < len(streams):
            return _Source([], [], [], b"", resources, repeated, readable=False)
        lengths, content = list(map(len, pieces)), b"\n".join(pieces)
        return _Source(streams, fresh, lengths, content, resources, repeated, readable=True)

    def _parse(self, sources: list[_Source], state: State) -> _Parsed:
        listed = cache(lambda page, category: entry(sources[page].resources, category))

        def named(category: str, page: int, name: bytes) -> Object | None:
            return _resource(listed(page, category), name)

        operators = Operators.of(tokenize(*(source.content for source in sources)))
        states = States(operators, state, lambda *font: self._font(named("/Font", *font)))
        hidden = self._layers.hidden_tokens(operators.tokens, partial(named, "/Properties"))
        return _Parsed(sources, operators, states, hidden)

    def _read_forms(self, parsed: _Parsed, index: int, batch: Batch, depth: int) -> None:
        """Read the forms that one of the sources draws, for the batch's latest page."""
        operators, resources = parsed.operators, parsed.sources[index].resources
        low, high = operators.page.searchsorted([index, index + 1])
        if not len(draws := low + (operators.kind[low:high] == DRAW).nonzero()[0]):
            return
        draws = draws[~parsed.hidden[operators.token[draws]]]
        names = operators.names(draws, 1)
        listed = entry(resources, "/XObject")
        forms = {name: _form(_resource(listed, name)) for name in set(names)}
        for draw, name in zip(draws.tolist(), names, strict=True):
            if (form := forms[name]) is None or self._layers.hides(form.get("/OC")):
                continue
            if form.objgen in self._seen:
                batch.repeated[-1].append(form.objgen)
                self._drawn += self._drawn_by.get(form.objgen, 0)
            else:
                drawn = self._drawn
                self._read_form(form, resources, parsed.states.at(draw), batch, depth)
                self._drawn_by[form.objgen] = self._drawn - drawn

    def _read_form(
        self, form: Stream, resources: Dictionary, state: State, batch: Batch, depth: int
    ) -> None:
        if depth > limits.MOST_FORM_DEPTH:
            raise too_large(f"nests forms more than {limits.MOST_FORM_DEPTH} deep")
        own = entry(form, "/Resources") if "/Resources" in form else resources
        source = self._source([form], own)
        self._drawn += len(source.content) + _BYTES_A_DRAW
        # Charts have forms without text by the thousand.
        if b"BT" in source.content or b"Do" in source.content:
            matrix = tuple(numbers(form.get("/Matrix"), 6) or IDENTITY)
            parsed = self._parse([source], replace(state, ctm=multiply(matrix, state.ctm)))
            self._read_forms(parsed, 0, batch, depth + 1)
            batch.texts += _text(parsed, len(batch.repeated) - 1)

    def _is_new(self, stream: Stream, repeated: list[ObjectId]) -> bool:
        if stream.objgen in self._seen:
            repeated.append(stream.objgen)
            return False
        self._seen.add(stream.objgen)
        return True

    def _inflate(self, streams: list[Stream], fresh: list[bool]) -> Iterator[bytes]:
        """The streams' contents, up to the first that is broken or too long to read."""
        total = 0
        for stream, is_new in zip(streams, fresh, strict=True):
            refusals = pikepdf.settings.qpdf_limit_errors()
            try:
                piece = stream.read_bytes()
            except pikepdf.PikepdfError as error:
                if "memory limit" in str(error) or pikepdf.settings.qpdf_limit_errors() > refusals:
                    piece = None
                else:
                    return
            if piece is None or len(piece) > limits.MOST_STREAM_BYTES:
                most = limits.in_megabytes(limits.MOST_STREAM_BYTES)
                raise too_large(f"has a stream that inflates to more than {most}")
            # A stream that many pages share is no sign of a bomb, unless it is huge.
            self._allowance -= len(piece) if is_new or len(piece) > 1 << 20 else 0
            if self._allowance < 0:
                raise too_large(f"inflates to more than {limits.MOST_INFLATION} times its size")
            total += len(piece)
            if total > limits.MOST_READ_BYTES:
                return
            yield piece

    def _font(self, font: Object | None) -> Font:
        if not isinstance(font, Object) or not font.is_indirect:
            return self._load_font(font)
        if (number := font.objgen) not in self._fonts:
            self._fonts[number] = self._load_font(font)
        return self._fonts[number]


def _text(parsed: _Parsed, first_page: int) -> Iterator[Text]:
    """The text of the sources, if they show any."""
    operators, sources = parsed.operators, parsed.sources
    if not (operators.kind <= SPACED_SHOW).any():
        return
    shows = find_shows(operators, parsed.states)
    shows.mode[parsed.hidden[shows.token]] = INVISIBLE_MODE
    if glyphs := place_glyphs(operators, shows):
        parts, begin = [], 0
        for source in sources:
            at = begin
            for length in source.lengths:
                parts.append((at, at := at + length + 1))
            begin += len(source.content) + len(PAGE_BREAK)
        yield Text(
            first_page,
            [stream for source in sources for stream in source.streams],
            np.array([fresh for source in sources for fresh in source.fresh]),
            np.array(parts).T,
            PAGE_BREAK.join(source.content for source in sources),
            operators,
            shows,
            glyphs,
        )


def _resource(listed: Dictionary, name: bytes) -> Object | None:
    try:
        key = name.decode("ascii") if name[1:].isalnum() else Object.parse(name)
        return listed.get(key) if isinstance(key, str | Name) else None
    except (pikepdf.PikepdfError, ValueError, KeyError, TypeError):
        return None


def _form(drawn: Object | None) -> Stream | None:
    return drawn if isinstance(drawn, Stream) and drawn.get("/Subtype") == Name.Form else None


class _Layers:
    def __init__(self, pdf: Pdf) -> None:
        properties = entry(pdf.Root, "/OCProperties")
        default = entry(properties, "/D")
        off = members(default.get("/OFF"))
        if default.get("/BaseState") == Name.OFF:
            off += members(properties.get("/OCGs"))
        self.off = _ids(off) - _ids(members(default.get("/ON")))

    def hides(self, layer: Object | None) -> bool:
        """`layer` is a group, or a rule on several."""
        if not isinstance(layer, Dictionary) or "/OCGs" not in layer:
            return isinstance(layer, Dictionary) and layer.objgen in self.off
        on = [group not in self.off for group in _ids(members(layer.OCGs) or [layer.OCGs])]
        shown = {"/AllOn": all(on), "/AnyOff": not all(on), "/AllOff": not any(on)}
        return bool(on) and not shown.get(str(layer.get("/P")), any(on))

    def hidden_tokens(
        self, tokens: Tokens, layer_named: Callable[[int, bytes], Object | None]
    ) -> Bools:
        """By token: whether it lies in marked content whose layer, by page and name, is off."""
        hidden = np.zeros(len(tokens.kind), bool)
        if self.off:
            which, codes = tokens.operators()
            marks = np.isin(codes, (*_OPENERS, _END))
            which, codes = which[marks], codes[marks]
            pages = tokens.breaks.searchsorted(which)
            open_on: dict[int, list[tuple[int, bool]]] = {}
            for at, operator, page in np.column_stack((which, codes, pages)).tolist():
                opened = open_on.setdefault(page, [])
                if operator != _END:
                    tag, name = (_spelling(tokens, max(at - back, 0)) for back in (2, 1))
                    opened.append((at, tag == b"/OC" and self.hides(layer_named(page, name))))
                elif opened and (section := opened.pop())[1]:
                    hidden[section[0] : at] = True
        return hidden


def _ids(groups: list[Object]) -> set[tuple[int, int]]:
    return {group.objgen for group in groups if isinstance(group, Dictionary) and group.is_indirect}


def _spelling(tokens: Tokens, at: int) -> bytes:
    return tokens.text[tokens.start[at] : tokens.end[at]].tobytes()
