"""The files attached to a PDF, read in pieces, as a small one may inflate to any size."""

from collections.abc import Iterator
from contextlib import suppress

import pymupdf
from pymupdf import mupdf

from sipmark.errors import RefusedError
from sipmark.pdf.viewing import VIEWER_ERRORS

_PIECE = 1 << 20


def attachments(document: pymupdf.Document) -> Iterator[Iterator[bytes]]:
    """The content of each, once: those that the document lists, then those pinned to its pages."""
    pdf = mupdf.pdf_specifics(document.this)
    specifications = []
    with suppress(*VIEWER_ERRORS):
        listed = mupdf.pdf_load_name_tree(pdf, mupdf.pdf_new_name("EmbeddedFiles"))
        specifications += [listed.pdf_dict_get_val(at) for at in range(listed.pdf_dict_len())]
    for index in range(document.page_count):
        with suppress(*VIEWER_ERRORS):
            notes = mupdf.pdf_lookup_page_obj(pdf, index).pdf_dict_gets("Annots")
            for at in range(notes.pdf_array_len()):
                if (attached := notes.pdf_array_get(at).pdf_dict_gets("FS")).pdf_is_dict():
                    specifications.append(attached)
    streams = (each.pdf_dict_getp(f"EF/{name}") for each in specifications for name in ("F", "UF"))
    for number in dict.fromkeys(stream.pdf_to_num() for stream in streams):
        if number:
            yield _pieces(pdf, number)


def _pieces(pdf: mupdf.PdfDocument, number: int) -> Iterator[bytes]:
    piece = bytearray(_PIECE)
    try:
        stream = mupdf.pdf_open_stream_number(pdf, number)
        while size := mupdf.fz_read(stream, mupdf.python_mutable_buffer_data(piece), _PIECE):
            yield bytes(piece[:size])
    except VIEWER_ERRORS as error:
        raise RefusedError("A file attached to the PDF is damaged", "Fetch it again.") from error
