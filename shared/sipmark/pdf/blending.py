"""Ways of painting that make it matter what else is on the page."""

from enum import Flag, auto

from pikepdf import Dictionary, Name, Object, Stream

from sipmark.pdf.limits import MOST_FORM_DEPTH
from sipmark.pdf.opening import entry, members

# With these, white beneath is the same as bare paper.
_PLAIN_MODES = (Name.Normal, Name.Compatible, Name.Multiply, Name.Darken)


class Painting(Flag):
    PLAIN = 0
    BLENDS = auto()  # it would show what lies beneath it, even white
    OVERPRINTS = auto()  # viewers render it otherwise once the page has transparency


class PaintingFinder:
    """Looks through resources, and remembers those that pages share."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int], Painting] = {}

    def of(self, holder: Object, depth: int = 0) -> Painting:
        """Of a page or a form, with the forms that it may draw."""
        resources = entry(holder, "/Resources")
        identity = resources.objgen if resources.is_indirect else holder.objgen
        if identity not in self._known and depth <= MOST_FORM_DEPTH:
            found = self._known[identity] = Painting.PLAIN
            for state in entry(resources, "/ExtGState").values():
                found |= _of_state(state) if isinstance(state, Dictionary) else Painting.PLAIN
            for drawn in entry(resources, "/XObject").values():
                if isinstance(drawn, Stream) and "/Resources" in drawn:
                    found |= self.of(drawn, depth + 1)
            self._known[identity] = found
        return self._known.get(identity, Painting.PLAIN)


def _of_state(state: Dictionary) -> Painting:
    mode = state.get("/BM", Name.Normal)
    found = Painting.PLAIN if (members(mode) or [mode])[0] in _PLAIN_MODES else Painting.BLENDS
    overprints = any(state.get(name) is True for name in ("/OP", "/op"))  # type: ignore[comparison-overlap]
    return found | Painting.OVERPRINTS if overprints else found
