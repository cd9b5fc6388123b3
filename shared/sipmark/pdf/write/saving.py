"""Saving a PDF so that it stays the kind of file it was."""

import hashlib
import mmap
import re
import warnings
from pathlib import Path

from pikepdf import Pdf

from sipmark.pdf.open.cipher import StreamCipher
from sipmark.pdf.open.refusals import encrypted_in_part

# qpdf writes each object on one line, and each encrypted string in hex.
_OBJECT = re.compile(rb"\n(\d+) 0 obj\n(.*)(\nstream\n)?")
_LENGTH = re.compile(rb".*/Length (\d+)")
_AES_STRING = re.compile(rb"<([0-9a-f]{64,})>")
_TRAILER = re.compile(rb"<(31415926535897932384626433832795)>\](?: /Encrypt (\d+) 0 R)?")


def save_alike(pdf: Pdf, target: Path, least_version: str = "", linearize: bool = False) -> None:
    """Rewrite the whole file, with its version, linearization, encryption and metadata.

    The same document gives the same bytes each time.
    """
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
            static_id=pdf.is_encrypted,
        )
        # qpdf raises the header for object streams, even where the master had them under it.
        if len(version) == 3:
            file.seek(len(b"%PDF-"))
            file.write(version)
    if pdf.is_encrypted:
        with target.open("r+b") as file, mmap.mmap(file.fileno(), 0) as saved:
            _remove_randomness(saved, _written_cipher(pdf))


def _written_cipher(pdf: Pdf) -> StreamCipher:
    version, key = pdf.trailer.Encrypt.V, pdf.encryption.encryption_key
    return StreamCipher("rc4" if version < 4 else "aes" if version == 4 else "aesv3", key)


def _remove_randomness(saved: mmap.mmap, cipher: StreamCipher) -> None:
    """Derive from the content what qpdf draws at random: AES vectors, and the file's second id."""
    trailers = [(found.span(1), found[2]) for found in _TRAILER.finditer(saved)]
    in_the_clear, at = {int(settings) for _, settings in trailers if settings}, 0
    while cipher.method != "rc4" and (found := _OBJECT.search(saved, at)):
        number, entries, at = int(found[1]), found[2], found.end()
        length = int(stated[1]) if found[3] and (stated := _LENGTH.match(entries)) else 0
        data, at = saved[at : at + length], at + length
        if b"/Type /XRef" in entries or number in in_the_clear:
            continue
        for string in _AES_STRING.finditer(saved, *found.span(2)):
            sealed = bytes.fromhex(string[1].decode())
            saved[slice(*string.span(1))] = cipher.resealed(number, sealed).hex().encode()
        if not (b"/Type /Metadata" in entries and b"xmlns" in data):  # it may be in the clear
            saved[at - length : at] = cipher.resealed(number, data)
    digest = hashlib.sha256(saved).hexdigest()[:32].encode()
    for span, _ in trailers:
        saved[slice(*span)] = digest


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
