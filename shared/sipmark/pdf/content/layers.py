"""Optional content that is off when the document opens. Its text is not there to be marked."""

from collections.abc import Callable

import numpy as np
from pikepdf import Dictionary, Name, Object, Pdf

from sipmark.arrays import Bools
from sipmark.pdf.content.tokens import Tokens, code
from sipmark.pdf.open.opening import entry, members

_OPENERS, _END = (code("BMC"), code("BDC")), code("EMC")


class Layers:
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
