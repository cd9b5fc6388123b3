"""The tagged number's frames as reducible permutation graphs, in references between objects."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial

import numpy as np
import pymupdf
from pikepdf import Array, Dictionary, Object, String
from pymupdf import mupdf

from sipmark.codec import rpg
from sipmark.codec.frames import TAG_FRAMES, TAG_LENGTH, tagged_frames, tagged_number
from sipmark.codec.key import Key
from sipmark.codec.sip import CodecError
from sipmark.methods.method import Method, OpenMaster, Plan, Tag
from sipmark.pdf.open.opening import entry, own_entry, unused_name
from sipmark.pdf.open.viewing import VIEWER_ERRORS
from sipmark.pdf.write.template import Filling, Template

_NODES = TAG_LENGTH + 2  # the labels, the header and the end
# /PieceInfo must be dated, and a real date would tell when the master was taken in.
_DATE = "D:20000101000000Z"
_REFERENCE = re.compile(r"(\d+) \d+ R")
_HEADS = re.compile(rf"/(?:G|[\w-]*\d) ?\[((?: ?\d+ \d+ R){{{TAG_FRAMES}}}) ?\]")
# No entry that PDF defines for a page ends in a digit.
_ADDED_ENTRY = re.compile(r"[\w-]*\d", re.ASCII)
_KIDS = re.compile(r"/Kids ?\[[^\]]*\]")
_ANCHOR_DEPTH = 3  # references that are followed from an anchor to the list of headers
_MOST_ANCHORS = 256  # objects that are tried at each depth, which bounds a hostile file's cost

Heads = tuple[int, ...]  # the object at which each frame's chain begins


class Graph(Method):
    """Format 1 writes it under fixed names. The reader takes either format."""

    carrier = "references between the objects inside the file"

    def install(self, master: OpenMaster) -> Plan:
        holder, plan = _add_chains(master, "/G", "/K")
        _anchor(master, holder)
        return plan

    def fill(self, plan: Plan, template: Template, key: Key, number: int) -> Iterator[Filling]:
        label = str(plan["label"]).encode()
        for holes, graph in zip(plan["holes"].tolist(), _graphs(key, number), strict=True):
            names = [b"%d 0 R" % template.object_number[hole] for hole in holes]
            for hole, lower in zip(holes, graph, strict=True):
                listed = b" ".join(names[node] for node in lower)
                yield template.object_filling(hole, b"<<%b[%b]>>" % (label, listed))

    def reads_back(self, plan: Plan, copy: pymupdf.Document, key: Key, number: int) -> bool:
        return self.has_in_objects(copy, key, number)

    def has_in_objects(self, copy: pymupdf.Document, key: Key, number: int) -> bool:
        """Comparing the graphs with known ones takes half as long as decoding them."""
        is_chain = partial(_is_chain, mupdf.pdf_specifics(copy.this))
        return any(
            all(map(is_chain, heads, _graphs(key, number))) for heads in _heads_of_tree(copy)
        )

    def read_objects(
        self, document: pymupdf.Document, pages: Iterable[int], keys: Sequence[Key]
    ) -> Iterator[Tag]:
        anchors: dict[Heads, list[int | None]] = {}
        with suppress(*VIEWER_ERRORS):
            anchors = {heads: [None] for heads in _heads_of_tree(document)}
        for index in pages:
            with suppress(*VIEWER_ERRORS):
                for heads in _heads_of_page(document, index):
                    anchors.setdefault(heads, []).append(index)
        for heads, anchored in anchors.items():
            if found := _read(document, heads, keys):
                yield from (Tag(found[0].id, found[1], page) for page in anchored)


class UnlabelledGraph(Graph):
    """Format 2 takes every name from the document's habits, so that no search finds all copies."""

    def install(self, master: OpenMaster) -> Plan:
        pdf, names = master.pdf, master.names
        name = names.new("/Properties")
        holder, plan = _add_chains(master, names.new("/Properties"), names.new("/Font"))
        # Each rewriter drops a different one of these three.
        pdf.Root.Pages[name] = holder
        for page in pdf.pages:
            page.obj[name] = holder
            own_entry(own_entry(page.obj, "/Resources"), "/Properties")[name] = holder
        return plan


GRAPH = Graph()
UNLABELLED_GRAPH = UnlabelledGraph()


@lru_cache(maxsize=1)  # a copy is read back right after it is written
def _graphs(key: Key, number: int) -> list[list[list[int]]]:
    """By frame and node: the lower nodes that it refers to, of which the first is the next."""
    return [rpg.references(rpg.encode(sip)) for sip in tagged_frames(key, number)]


def _lower_nodes(document: mupdf.PdfDocument, node: int) -> list[int]:
    """The objects in a node's one array. MuPDF's plain functions cost least for so many calls."""
    try:
        held = mupdf.ll_pdf_load_object(document.m_internal, node)
    except VIEWER_ERRORS:
        return []
    try:
        listed = mupdf.ll_pdf_dict_get_val(held, 0)
        places = range(min(mupdf.ll_pdf_array_len(listed), 2 * _NODES))
        return [mupdf.ll_pdf_to_num(mupdf.ll_pdf_array_get(listed, place)) for place in places]
    finally:
        mupdf.ll_pdf_drop_obj(held)


def _is_chain(document: mupdf.PdfDocument, head: int, graph: list[list[int]]) -> bool:
    objects, found = [head], [_lower_nodes(document, head)]
    while found[-1] and len(objects) < _NODES:
        objects.append(found[-1][0])
        found.append(_lower_nodes(document, objects[-1]))
    objects.reverse()
    whole = len(set(objects)) == _NODES
    return whole and found[::-1] == [[objects[node] for node in lower] for lower in graph]


def _add_chains(master: OpenMaster, heads_label: str, label: str) -> tuple[Object, Plan]:
    """Add a chain of objects for each frame, and the object that lists their heads."""
    pdf = master.pdf
    reference = len(f"{2 * len(pdf.objects) + 4 * len(pdf.pages) + 200} 0 R ")
    holes = np.zeros((TAG_FRAMES, _NODES), int)
    heads = []
    for frame in range(TAG_FRAMES):
        below: list[Object] = []
        for node in range(_NODES):
            added = pdf.make_indirect(Dictionary({label: Array(below)}))
            # A node may refer to all those below it; the header also closes the graph.
            most = node + (node == _NODES - 1)
            holes[frame, node] = master.holes.object_hole(
                added, len(f"<<{label}[]>>") + most * reference
            )
            below = [added]
        heads += below
    holder = pdf.make_indirect(Dictionary({heads_label: Array(heads)}))
    return holder, {"holes": holes, "label": np.array(label)}


def _anchor(master: OpenMaster, holder: Object) -> None:
    """Refer to the chains in three ways, since each rewriter drops a different one."""
    pdf = master.pdf
    pages = [page.obj for page in pdf.pages]
    properties = [own_entry(own_entry(page, "/Resources"), "/Properties") for page in pages]
    name = unused_name(
        "XXg", [pdf.Root.Pages, *properties, *(entry(page, "/PieceInfo") for page in pages)]
    )
    pdf.Root.Pages[name] = holder
    piece = pdf.make_indirect(Dictionary(LastModified=String(_DATE), Private=holder))
    for page, listed in zip(pages, properties, strict=True):
        listed[name] = holder
        own_entry(page, "/PieceInfo")[name] = piece
        if "/LastModified" not in page:
            page.LastModified = String(_DATE)


def _heads_of_tree(document: pymupdf.Document) -> set[Heads]:
    """The chains that the root of the page tree refers to."""
    _, root = document.xref_get_key(document.pdf_catalog(), "Pages")
    texts = [_KIDS.sub("", _text(document, tree)) for tree in _references(root)]
    return _heads(document, texts, 1)


def _heads_of_page(document: pymupdf.Document, index: int) -> set[Heads]:
    page = document.page_xref(index)
    texts = [document.xref_get_key(page, path)[1] for path in ("PieceInfo", "Resources/Properties")]
    found = _heads(document, texts, _ANCHOR_DEPTH)
    added = filter(_ADDED_ENTRY.fullmatch, document.xref_get_keys(page))
    return found | _heads(document, [document.xref_get_key(page, key)[1] for key in added], 1)


def _read(document: pymupdf.Document, heads: Heads, keys: Sequence[Key]) -> tuple[Key, int] | None:
    """The number in these chains, and the key that tagged it."""
    lower_nodes = partial(_lower_nodes, mupdf.pdf_specifics(document.this))
    try:
        frames = [rpg.decode(rpg.from_references(head, lower_nodes, _NODES)) for head in heads]
    except CodecError:
        return None
    return next(((key, number) for key in keys if (number := tagged_number(key, frames))), None)


def _heads(document: pymupdf.Document, texts: list[str], depth: int) -> set[Heads]:
    found = {tuple(_references(listed)) for text in texts for listed in _HEADS.findall(text)}
    if not depth:
        return found
    further = [target for text in texts for target in _references(_HEADS.sub("", text))]
    targets = list(dict.fromkeys(further))[-_MOST_ANCHORS:]
    return found | _heads(document, [_text(document, target) for target in targets], depth - 1)


def _references(text: str) -> list[int]:
    return list(map(int, _REFERENCE.findall(text)))


def _text(document: pymupdf.Document, target: int) -> str:
    try:
        return str(document.xref_object(target, compressed=True))
    except VIEWER_ERRORS:
        return ""
