"""The tagged number's frames as marks in the cells of a grid, on every page."""

from sipmark.methods.grid.drawing import fill, install
from sipmark.methods.grid.geometry import SIDE, cell_matrix
from sipmark.methods.grid.pdf_reading import read, reads_back
from sipmark.methods.grid.tint import tinted_pages

__all__ = ["SIDE", "cell_matrix", "fill", "install", "read", "reads_back", "tinted_pages"]
