"""Reading a page's content streams, and those of the forms that it draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object, Pdf, Stream

from sipmark.arrays import Ints
from sipmark.pdf import limits
from sipmark.pdf.content.fonts import Font, load_font
from sipmark.pdf.content.glyphs import INVISIBLE_MODE, Glyphs, place_glyphs
from sipmark.pdf.content.layers import Layers
from sipmark.pdf.content.operators import DRAW, SPACED_SHOW, Operators
from sipmark.pdf.content.shows import Shows, find_shows
from sipmark.pdf.content.states import IDENTITY, State, States, multiply
from sipmark.pdf.content.tokens import Tokens, tokenize
from sipmark.pdf.opening import entry, members, numbers
from sipmark.pdf.refusals import too_large

ObjectId = tuple[int, int]
_MOST_CACHED_FONTS = 512
_BYTES_A_DRAW = 200  # even an empty form costs a viewer about as much as this much content


@dataclass(frozen=True)
class Text:
    """The text of a page's own streams, joined by line ends, or of one form."""

    streams: list[Stream]
    fresh: list[bool]  # false for a stream that was drawn before, which has its slots already
    parts: Ints  # where each stream begins in `content`, and where one more would
    content: bytes
    operators: Operators
    shows: Shows
    glyphs: Glyphs

    @property
    def tokens(self) -> Tokens:
        return self.operators.tokens


@dataclass
class PageText:
    texts: list[Text] = field(default_factory=list)
    repeated: list[ObjectId] = field(default_factory=list)  # streams that were drawn before
    open_saves: int | None = None  # q operators that the page leaves open; None if unbalanced


def content_streams(page: Object) -> list[Stream]:
    contents = page.get("/Contents")
    if isinstance(contents, Stream):
        return [contents]
    return [part for part in members(contents) if isinstance(part, Stream)]


class ContentReader:
    """Reads the pages of one document in turn. A form is read only where it is first drawn."""

    def __init__(self, pdf: Pdf, file_bytes: int, *, any_script: bool = False) -> None:
        self._load_font = partial(load_font, any_script=any_script)
        self._layers = Layers(pdf)
        self._fonts: dict[ObjectId, Font] = {}
        self._seen: set[ObjectId] = set()
        self._allowance = limits.MOST_STREAM_BYTES + limits.MOST_INFLATION * file_bytes
        # What a viewer would go through: forms that draw each other twice over make this explode.
        self._drawn = 0
        self._drawn_by: dict[ObjectId, int] = {}

    def read(self, page: Object) -> PageText:
        if len(self._fonts) > _MOST_CACHED_FONTS:
            self._fonts.clear()
        found, self._drawn = PageText(), 0
        with np.errstate(all="ignore"):
            resources = entry(page, "/Resources")
            found.open_saves = self._read(content_streams(page), resources, State(), found, 0)
        if self._drawn > limits.MOST_DRAWN_BYTES:
            most = limits.in_megabytes(limits.MOST_DRAWN_BYTES)
            raise too_large(f"has a page whose forms expand to more than {most}")
        return found

    def _read(
        self,
        streams: list[Stream],
        resources: Dictionary,
        state: State,
        found: PageText,
        depth: int,
    ) -> int | None:
        if depth > limits.MOST_FORM_DEPTH:
            raise too_large(f"nests forms more than {limits.MOST_FORM_DEPTH} deep")
        fresh = [self._is_new(stream, found) for stream in streams]
        pieces = list(self._inflate(streams, fresh))
        if len(pieces) < len(streams):
            return None
        content = b"\n".join(pieces)
        self._drawn += len(content) + _BYTES_A_DRAW
        if depth and b"BT" not in content and b"Do" not in content:
            return None  # charts have forms by the thousand

        operators = Operators.of(tokenize(content))
        states = States(
            operators, state, lambda name: self._font(_resource(resources, "/Font", name))
        )
        hidden = self._layers.hidden_tokens(
            operators.tokens, partial(_resource, resources, "/Properties")
        )
        draws = ((operators.kind == DRAW) & ~hidden[operators.token]).nonzero()[0]
        names = operators.names(draws, 1)
        forms = {name: _form(_resource(resources, "/XObject", name)) for name in set(names)}
        for draw, name in zip(draws.tolist(), names, strict=True):
            if (form := forms[name]) is None or self._layers.hides(form.get("/OC")):
                continue
            if form.objgen in self._seen:
                found.repeated.append(form.objgen)
                self._drawn += self._drawn_by.get(form.objgen, 0)
            else:
                self._read_form(form, resources, states.at(draw), found, depth + 1)

        if (operators.kind <= SPACED_SHOW).any():
            shows = find_shows(operators, states)
            shows.mode[hidden[shows.token]] = INVISIBLE_MODE
            if glyphs := place_glyphs(operators, shows):
                parts = np.cumsum([0] + [len(piece) + 1 for piece in pieces])
                found.texts.append(Text(streams, fresh, parts, content, operators, shows, glyphs))
        return states.open_saves if operators.pairs_close else None

    def _read_form(
        self, form: Stream, resources: Dictionary, state: State, found: PageText, depth: int
    ) -> None:
        matrix = tuple(numbers(form.get("/Matrix"), 6) or IDENTITY)
        own = entry(form, "/Resources") if "/Resources" in form else resources
        drawn = self._drawn
        self._read([form], own, replace(state, ctm=multiply(matrix, state.ctm)), found, depth)
        self._drawn_by[form.objgen] = self._drawn - drawn

    def _is_new(self, stream: Stream, found: PageText) -> bool:
        if stream.objgen in self._seen:
            found.repeated.append(stream.objgen)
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
        if not isinstance(font, Dictionary) or not font.is_indirect:
            return self._load_font(font)
        if font.objgen not in self._fonts:
            self._fonts[font.objgen] = self._load_font(font)
        return self._fonts[font.objgen]


def _resource(resources: Dictionary, category: str, name: bytes) -> Object | None:
    try:
        key = name.decode("ascii") if name[1:].isalnum() else Object.parse(name)
        return entry(resources, category).get(key) if isinstance(key, str | Name) else None
    except (pikepdf.PikepdfError, ValueError, KeyError, TypeError):
        return None


def _form(drawn: Object | None) -> Stream | None:
    return drawn if isinstance(drawn, Stream) and drawn.get("/Subtype") == Name.Form else None
