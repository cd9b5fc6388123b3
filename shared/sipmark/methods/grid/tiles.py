"""The two forms in which the grid's tile is drawn."""

from dataclasses import dataclass

from pikepdf import Dictionary, Name, Pdf, Stream

from sipmark.codec.key import Key
from sipmark.methods.grid.geometry import SIDE, SPECKS_A_CELL, grid_code
from sipmark.pdf.conformance import calibrated_grey


@dataclass(frozen=True)
class Tile:
    fineness: int  # how many marks wide a cell is
    grey: str
    reach: int  # how many cells the path's bounds extend beyond the tile

    def form(self, pdf: Pdf, device_grey: bool) -> Stream:
        low, high = self._bounds()
        form = pdf.make_stream(
            b"",
            Type=Name.XObject,
            Subtype=Name.Form,
            BBox=[low - 1, low - 1, high + 1, high + 1],
            Matrix=[1 / self.fineness, 0, 0, 1 / self.fineness, 0, 0],
            Resources=Dictionary(),
        )
        if not device_grey:
            form.Resources.ColorSpace = Dictionary(Grey=calibrated_grey())
        return form

    def content(self, key: Key, number: int, device_grey: bool) -> bytes:
        places = (divmod(cell, SIDE) for cell in grid_code(key).cells(number).tolist())
        path = [f"{column * self.fineness} {row * self.fineness} 1 1 re" for row, column in places]
        if self.reach:
            path += (f"{end} {end} m {end + 1} {end} l" for end in self._bounds())
        colour = f"{self.grey} g" if device_grey else f"/Grey cs {self.grey} sc"
        return "\n".join((colour, *path, "f\n")).encode()

    def _bounds(self) -> tuple[int, int]:
        return -self.reach * self.fineness, (SIDE + self.reach) * self.fineness


# A rewriter drops a path that lies wholly outside the new page. Two strokes of no area, far off
# the page, keep this one inside however the page is cropped or shifted.
SPECKS = Tile(SPECKS_A_CELL, "1", reach=8 * SIDE)
# Three grey levels under white.
TINT = Tile(1, "0.9884", reach=0)
