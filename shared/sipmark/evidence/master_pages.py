"""Some pages of a master, in a new PDF that holds only what those pages need to be drawn.

Deleting the other pages would not do. Article threads, links, the structure tree and shared lists
of resources all lead back to them.
"""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pikepdf import Array, Dictionary, Name, Object, Page, Pdf, PikepdfError, Stream

from sipmark.errors import RefusedError
from sipmark.pdf.open.opening import entry, members, open_pdf

_OF_CATALOG = ("/OCProperties", "/OutputIntents")
_OF_PAGE = ("/Type", "/MediaBox", "/CropBox", "/Rotate", "/UserUnit", "/Contents", "/Group")
_OF_ANNOTATION = ("/Type", "/Rect", "/AS", "/F", "/OC", "/CA")
_HIDDEN = 2  # an annotation's flag
# Wherever they stand, these draw nothing, and may hold or lead to other content.
_LEFT_OUT = {"/Metadata", "/PieceInfo", "/AF", "/Alternates", "/Parent", "/Ref", "/Length"}
_NEVER = ("/Page", "/Pages", "/Catalog", "/StructElem", "/StructTreeRoot", "/Filespec")
_NAME = re.compile(rb"/[^\s\0/<>\[\](){}%]*")
_ESCAPE = re.compile(rb"#([0-9A-Fa-f]{2})")


def only_pages(master: Path, shown: Collection[int], passwords: Sequence[str]) -> bytes | None:
    """Unencrypted, with blank pages so that each keeps its number. None if it does not open."""
    with suppress(RefusedError), open_pdf(master, passwords) as (source, _), Pdf.new() as target:
        copier = _Copier(target)
        for index, page in enumerate(source.pages):
            blank = Dictionary(Type=Name.Page, MediaBox=[0, 0, 72, 72])
            own = copier.page(page.obj) if index in shown else blank
            target.pages.append(Page(target.make_indirect(own)))
        for key, value in copier.some(source.Root, _OF_CATALOG).items():
            target.Root[key] = value
        target.save(saved := io.BytesIO())
        return saved.getvalue()
    return None


class _Copier:
    def __init__(self, target: Pdf) -> None:
        self._target = target
        self._copied: dict[tuple[int, int], Object] = {}

    def page(self, page: Object) -> Dictionary:
        new = self.some(page, _OF_PAGE)
        new.Annots = [self._look_of(note) for note in members(page.get("/Annots")) if _shows(note)]
        new.Resources = self._resources(page)
        return new

    def _look_of(self, note: Object) -> Object:
        """Whatever kind of annotation it was, and without what it shows only under the pointer."""
        new = self.some(note, _OF_ANNOTATION)
        new.Subtype, new.AP = Name.Stamp, self.some(note.AP, ["/N"])
        return self._target.make_indirect(new)

    def some(self, source: Object, keys: Sequence[str]) -> Dictionary:
        copied = {key: self._copy(source.get(key)) for key in keys}
        return Dictionary({key: value for key, value in copied.items() if value is not None})

    def _resources(self, holder: Object) -> Dictionary:
        """Those that its content names. Colour spaces may be used unnamed, and show nothing."""
        resources, new = entry(holder, "/Resources"), Dictionary()
        used = _names_used(holder, resources)
        for kind in resources.keys():  # noqa: SIM118
            own = entry(resources, kind)
            names = own.keys() if kind == "/ColorSpace" else used.intersection(own.keys())
            if names:
                new[kind] = self.some(own, sorted(names))
        return new

    def _copy(self, source: Any) -> Any:
        if not isinstance(source, Array | Dictionary | Stream):
            return Object.parse(source.unparse(True)) if isinstance(source, Object) else source
        if source.is_indirect and source.objgen in self._copied:
            return self._copied[source.objgen]
        if not isinstance(source, Array) and source.get("/Type") in _NEVER:
            return None
        new: Object
        if isinstance(source, Stream):
            new = self._target.make_stream(source.read_raw_bytes())
        else:
            new = Array() if isinstance(source, Array) else Dictionary()
        if source.is_indirect:
            new = self._copied[source.objgen] = self._target.make_indirect(new)
        if isinstance(source, Array):
            new.extend([self._copy(item) for item in members(source)])
            return new
        for key in sorted(set(source.keys()) - _LEFT_OUT):
            value = self._resources(source) if key == "/Resources" else self._copy(source.get(key))
            if value is not None:
                new[key] = value
        return new


def _shows(note: Object) -> bool:
    if not entry(note, "/AP"):
        return False
    flags = note.get("/F")
    return not (isinstance(flags, int) and flags & _HIDDEN)


def _names_used(holder: Object, resources: Dictionary) -> set[str]:
    """Also by the forms and fonts that it uses, if those have no resources of their own."""
    used: set[str] = set()
    waiting = [holder]
    while waiting:
        new = {name for content in _contents(waiting.pop()) for name in _names_in(content)} - used
        used |= new
        for own in (entry(resources, kind) for kind in ("/XObject", "/Font", "/Pattern")):
            named = (own[name] for name in new.intersection(own.keys()))
            waiting += (
                each
                for each in named
                if isinstance(each, Dictionary | Stream) and "/Resources" not in each
            )
    return used


def _contents(holder: Object) -> Iterator[bytes]:
    """Of a page, a form, a pattern or a Type 3 font."""
    own = holder.get("/Contents")
    glyphs = (glyph for _, glyph in entry(holder, "/CharProcs").items())
    for stream in (holder, own, *members(own), *glyphs):
        if isinstance(stream, Stream) and stream.get("/Subtype") != "/Image":
            with suppress(PikepdfError):
                yield stream.read_bytes()


def _names_in(content: bytes) -> Iterator[str]:
    for name in set(_NAME.findall(content)):
        plain = _ESCAPE.sub(lambda found: bytes([int(found[1], 16)]), name)
        yield plain.decode(errors="surrogateescape")
