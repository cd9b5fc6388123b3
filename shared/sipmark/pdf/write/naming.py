"""Names for what is added to a document, in the manner of the names that it has."""

import re
import zlib
from collections import Counter
from collections.abc import Iterator

from pikepdf import Name, Object, Pdf, Stream

from sipmark.pdf.open.opening import entry

_NUMBERED = re.compile(r"/([A-Za-z_-]{0,12})([0-9]{1,9})")
# What common producers use, for a document that has no resource of the kind.
_USUAL_STEMS = {
    "/XObject": ("Fm", "X", "x", "Xf", "Form", "Im"),
    "/ExtGState": ("GS", "Gs", "gs", "G", "a"),
    "/ColorSpace": ("CS", "Cs", "cs", "C"),
    "/Properties": ("MC", "Pr", "Pl", "Prop", "oc"),
    "/Font": ("F", "TT", "T1_", "f"),
}


class Names:
    """The same document and `salt` give the same names, and other documents give others."""

    def __init__(self, pdf: Pdf, salt: str) -> None:
        self._salt = salt
        self._taken: set[str] = set(pdf.Root.Pages.keys())
        self._stems: dict[str, Counter[str]] = {kind: Counter() for kind in _USUAL_STEMS}
        form_stems: Counter[str] = Counter()
        for page in pdf.pages:
            self._taken.update(page.obj.keys())
        for kind, name, resource in _resources(pdf):
            self._taken.add(name)
            if numbered := _NUMBERED.fullmatch(name):
                self._stems[kind][numbered[1]] += 1
                if isinstance(resource, Stream) and resource.get("/Subtype") == Name.Form:
                    form_stems[numbered[1]] += 1
        self._stems["/XObject"] = form_stems or self._stems["/XObject"]

    def new(self, kind: str) -> str:
        """The next name in the document's series for this kind of resource. No page has it."""
        stem = self._stem(kind)
        series = [m[2] for m in map(_NUMBERED.fullmatch, self._taken) if m and m[1] == stem]
        last = max(series, key=lambda digits: (int(digits), digits), default="0")
        name = f"/{stem}{int(last) + 1:0{len(last)}}"
        self._taken.add(name)
        return name

    def choice(self, purpose: str, count: int) -> int:
        """A number below `count`, for a value that must not be the same in every document."""
        return zlib.crc32(f"{purpose} {self._salt}".encode()) % count

    def _stem(self, kind: str) -> str:
        if own := self._stems[kind]:
            return own.most_common(1)[0][0]
        # Some producers, such as Ghostscript, number all kinds in one series.
        kinds_by_stem = Counter(stem for stems in self._stems.values() for stem in stems)
        shared = [stem for stem, kinds in kinds_by_stem.items() if kinds > 1]
        usual = shared or _USUAL_STEMS[kind]
        return usual[self.choice(kind, len(usual))]


def _resources(pdf: Pdf) -> Iterator[tuple[str, str, Object]]:
    """The kind, name and value of each page's resources. Shared lists are given once."""
    seen = set()
    for page in pdf.pages:
        resources = entry(page.obj, "/Resources")
        for kind in _USUAL_STEMS:
            listed = entry(resources, kind)
            holder = next(each for each in (listed, resources, page.obj) if each.is_indirect)
            if (holder.objgen, kind) not in seen:
                seen.add((holder.objgen, kind))
                yield from ((kind, name, value) for name, value in sorted(listed.items()))
