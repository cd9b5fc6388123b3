"""Saving a PDF so that it stays the kind of file it was."""

import warnings
from pathlib import Path

from pikepdf import Pdf


def save_alike(pdf: Pdf, target: Path) -> None:
    """Rewrite the whole file, with its version, linearization, encryption and metadata."""
    version = pdf.pdf_version.encode()
    if "/Size" not in pdf.trailer:
        # A repair may have lost it, and qpdf only updates one that is there.
        pdf.trailer.Size = 0
    with target.open("w+b") as file, warnings.catch_warnings():
        # They speak of flaws that the master had, and that the copy merely keeps.
        warnings.simplefilter("ignore")
        pdf.save(
            file,
            fix_metadata_version=False,
            linearize=pdf.is_linearized,
            encryption=pdf.is_encrypted or None,
            deterministic_id=not pdf.is_encrypted,
        )
        # qpdf raises the header for object streams, even where the master had them under it.
        if len(version) == 3:
            file.seek(len(b"%PDF-"))
            file.write(version)
