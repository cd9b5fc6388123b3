"""The masters that a picture is compared with, each opened once."""

from collections.abc import Sequence
from contextlib import ExitStack

import pymupdf

from sipmark.errors import RefusedError
from sipmark.pdf.open.viewing import view_pdf
from sipmark.tracing.catalogue import Catalogue


class MasterPages(ExitStack):
    def __init__(self, catalogue: Catalogue, passwords: Sequence[str]) -> None:
        super().__init__()
        self.catalogue = catalogue
        self._passwords = passwords
        self._documents: dict[str, pymupdf.Document | None] = {}

    def page(self, master: str, index: int) -> pymupdf.Page | None:
        """None if the master does not open, as when its password was not given."""
        if master not in self._documents:
            viewing = view_pdf(self.catalogue.master_file(master), self._passwords)
            try:
                self._documents[master] = self.enter_context(viewing)
            except RefusedError:
                self._documents[master] = None
        document = self._documents[master]
        return None if document is None else document[index]
