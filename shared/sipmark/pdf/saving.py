"""Saving a PDF so that it stays the kind of file it was."""

import warnings
from pathlib import Path

from pikepdf import Pdf

from sipmark.pdf.refusals import encrypted_in_part


def save_alike(pdf: Pdf, target: Path, least_version: str = "", linearize: bool = False) -> None:
    """Rewrite the whole file, with its version, linearization, encryption and metadata."""
    version = max(pdf.pdf_version, least_version).encode()
    if pdf.is_encrypted and not _keep_cipher(pdf):
        version = max(version, b"1.6")
    if "/Size" not in pdf.trailer:
        # A repair may have lost it, and qpdf only updates one that is there.
        pdf.trailer.Size = 0
    with target.open("w+b") as file, warnings.catch_warnings():
        # The warnings are about flaws of the master, which the copy only keeps.
        warnings.simplefilter("ignore")
        pdf.save(
            file,
            fix_metadata_version=False,
            linearize=linearize or pdf.is_linearized,
            encryption=pdf.is_encrypted or None,
            deterministic_id=not pdf.is_encrypted,
        )
        # qpdf raises the header for object streams, even where the master had them under it.
        if len(version) == 3:
            file.seek(len(b"%PDF-"))
            file.write(version)


def _keep_cipher(pdf: Pdf) -> bool:
    """qpdf writes every file with crypt filters as AES. False if that cannot be avoided."""
    encryption, settings = pdf.encryption, pdf.trailer.Encrypt
    if encryption.V < 4:
        return True
    if "none" in (encryption.stream_method.name, encryption.string_method.name):
        raise encrypted_in_part()
    settings.Length = 8 * len(encryption.encryption_key)
    if encryption.stream_method.name != "rc4":
        return True
    if not settings.get("/EncryptMetadata", True):
        return False
    # With its metadata encrypted, revision 4 has the very keys of revision 3.
    settings.V, settings.R = 2, 3
    return True
