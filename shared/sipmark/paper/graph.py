"""A reducible permutation graph (RPG) as object references, headed by the page tree's root."""

from collections.abc import Iterator
from contextlib import suppress

from pikepdf import Array, Dictionary, Object, Pdf

from sipmark.codec import rpg
from sipmark.codec.sip import CodecError, Permutation
from sipmark.pdf.open.opening import entry, members, unused_name

ObjectId = tuple[int, int]


def embed(pdf: Pdf, sip: Permutation, variant: int) -> None:
    *lower, header = rpg.references(rpg.encode(sip, variant))
    nodes: list[Object] = []
    for targets in lower:
        nodes.append(pdf.make_indirect(Dictionary(K=Array([nodes[node] for node in targets]))))
    # The paper's extra /Kids would count as pages. Readers ignore a key that they do not know.
    root = pdf.Root.Pages
    root[unused_name("XXk", [entry(pdf.Root, "/Pages")])] = Array([nodes[node] for node in header])


def extract(pdf: Pdf, variant: int, longest: int) -> Iterator[Permutation]:
    """The permutation of each graph that hangs from the root, under whatever key."""
    root = pdf.Root.Pages
    for key in sorted(set(root.keys()) - {"/Kids"}):
        with suppress(CodecError):
            yield rpg.decode(_back_edges(pdf, root.get(key), longest), variant)


def _back_edges(pdf: Pdf, header: Object | None, longest: int) -> rpg.Back:
    def references(node: ObjectId | None) -> list[ObjectId]:
        if node is None:
            return _targets(header)
        holder = pdf.get_object(node)
        return _targets(holder.get("/K")) if isinstance(holder, Dictionary) else []

    return rpg.from_references(None, references, longest + 2)


def _targets(array: Object | None) -> list[ObjectId]:
    return [item.objgen for item in members(array) if isinstance(item, Dictionary)]
