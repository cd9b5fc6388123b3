"""A permutation of length m as a reducible permutation graph (RPG), and back.

The nodes run down a path from the header s = m+1 to t = 0. Each node from 1 to m also has one
back-edge to a higher node, so the tuple of those targets, `back`, is the whole graph.

Variant 1 is the published RPG-I and takes any permutation. Variant 2 is a reconstruction of
RPG-II from its one-sentence description, and takes self-inverting ones.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

from sipmark.codec.sip import CodecError, Permutation, require_permutation, require_self_inverting

Back = tuple[int, ...]
Node = TypeVar("Node", bound=Hashable)

VARIANTS = (1, 2)


def encode(sip: Sequence[int], variant: int = 1) -> Back:
    """The target of each node's back-edge, from node 1 up.

    >>> encode((4, 7, 6, 1, 5, 3, 2))
    (6, 3, 5, 8, 6, 7, 8)
    """
    _require_variant(variant)
    targets = _nearest_larger(sip) if variant == 1 else _chain_predecessors(sip)
    return tuple(targets[node] for node in range(1, len(sip) + 1))


def decode(back: Sequence[int], variant: int = 1) -> Permutation:
    """The permutation with these back-edges.

    Every upward `back` is the RPG-I of some permutation, so an altered edge shows only when the
    caller goes on to check that permutation.
    """
    _require_variant(variant)
    children = _children(back)
    permutation = _preorder(children) if variant == 1 else _paired_chains(children)
    if encode(permutation, variant) != tuple(back):
        raise CodecError("no permutation has this graph")
    return permutation


def references(back: Sequence[int]) -> list[list[int]]:
    """The graph with every edge pointing down, as a document's objects carry it.

    For each node from t to s: its path edge, its back-edges reversed, and for s the closing edge
    to t. A reversed back-edge may repeat a path edge, and both are listed.
    """
    lower = _children(back)
    for node in range(1, len(lower)):
        lower[node].insert(0, node - 1)
    lower[-1].append(0)
    return lower


def from_references(start: Node, refs: Callable[[Node], Sequence[Node]], most_nodes: int) -> Back:
    """The inverse of `references`, for nodes of any kind whose references come in any order.

    `start` is s. At most `most_nodes` nodes are visited, s and t included.
    """
    graph = _reachable(start, refs, most_nodes)
    labels = {node: label for label, node in enumerate(reversed(_only_path(start, graph)))}
    found = [sorted(labels[target] for target in graph[node]) for node in labels]
    # Beside its path edge, one reference leads to each node: the reversed back-edge.
    targets = {
        lower: node
        for node, lowers in enumerate(found)
        for lower in lowers[:-1]  # the last is the path edge
    }
    back = tuple(targets.get(node, 0) for node in range(1, len(found) - 1))
    if not back or [sorted(lowers) for lowers in references(back)] != found:
        raise CodecError("the references do not form a reducible permutation graph")
    return back


def _require_variant(variant: int) -> None:
    if variant not in VARIANTS:
        raise CodecError(f"there is no RPG variant {variant}")


def _nearest_larger(permutation: Sequence[int]) -> dict[int, int]:
    require_permutation(permutation)
    targets = {}
    larger = [len(permutation) + 1]
    for label in permutation:
        while larger[-1] < label:
            larger.pop()
        targets[label] = larger[-1]
        larger.append(label)
    return targets


def _chain_predecessors(sip: Sequence[int]) -> dict[int, int]:
    """Each label joins the first falling chain that can take it; chains hang from s."""
    require_self_inverting(sip)
    targets = {}
    ends = [len(sip) + 1] * len(sip)
    for label in sip:
        chain = next(chain for chain, end in enumerate(ends) if end > label)
        targets[label], ends[chain] = ends[chain], label
    return targets


def _children(back: Sequence[int]) -> list[list[int]]:
    """For each node from t to s, the nodes whose back-edges lead to it, in rising order."""
    children: list[list[int]] = [[] for _ in range(len(back) + 2)]
    for node, target in enumerate(back, 1):
        if not node < target <= len(back) + 1:
            raise CodecError(f"the back-edge of node {node} leads to no higher node")
        children[target].append(node)
    return children


def _preorder(children: list[list[int]]) -> Permutation:
    visited = []
    waiting = children[-1][::-1]
    while waiting:
        visited.append(waiting.pop())
        waiting += reversed(children[visited[-1]])
    return tuple(visited)


def _paired_chains(children: list[list[int]]) -> Permutation:
    partner: dict[int, int] = {}
    for head in children[-1]:
        chain = [head]
        while following := children[chain[-1]]:
            if len(following) > 1:
                raise CodecError("a chain of the graph branches")
            chain += following
        partner.update(zip(chain, reversed(chain), strict=True))
    return tuple(partner[label] for label in sorted(partner))


def _reachable(
    start: Node, refs: Callable[[Node], Sequence[Node]], most_nodes: int
) -> dict[Node, Sequence[Node]]:
    graph: dict[Node, Sequence[Node]] = {}
    waiting = [start]
    edges = 0
    while waiting:
        if (node := waiting.pop()) in graph:
            continue
        if len(graph) >= most_nodes:
            raise CodecError(f"the references lead to more than {most_nodes} nodes")
        graph[node] = refs(node)
        edges += len(graph[node])
        if edges > 2 * most_nodes:
            raise CodecError(f"too many references for {most_nodes} nodes")
        waiting += graph[node]
    return graph


def _only_path(start: Node, graph: dict[Node, Sequence[Node]]) -> list[Node]:
    """The path through all nodes. Without cycles, it is the graph's only topological order."""
    incoming = Counter(itertools.chain.from_iterable(graph.values()))
    path: list[Node] = []
    ready = [] if incoming[start] else [start]
    while len(ready) == 1:
        path.append(ready.pop())
        for target in graph[path[-1]]:
            incoming[target] -= 1
            if not incoming[target]:
                ready.append(target)
    if len(path) != len(graph):
        raise CodecError("no single path runs through the references")
    return path
