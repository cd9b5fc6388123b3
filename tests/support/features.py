"""Features that a master may have or declare, to add to a PDF that a test builds."""

import pikepdf
from pikepdf import Dictionary, Name

from tests.support.traps import TRAPS

PROSE = TRAPS["font without widths"]


def furnished(pdf):
    PROSE(pdf)
    first, second = (page.obj for page in pdf.pages)
    with pdf.open_outline() as outline:
        outline.root.append(pikepdf.OutlineItem("Second page", 1))
    link = Dictionary(Subtype=Name.Link, Rect=[60, 700, 90, 712], Dest=[second, Name.Fit])
    field = Dictionary(Subtype=Name.Widget, FT=Name.Tx, T="name", V="007", Rect=[60, 20, 200, 40])
    first.Annots = [pdf.make_indirect(link), pdf.make_indirect(field)]
    pdf.Root.AcroForm = Dictionary(Fields=[first.Annots[1]])
    pdf.attachments["notes.txt"] = b"attached"
    paragraph = Dictionary(S=Name.P, Pg=first, K=0)
    pdf.Root.StructTreeRoot = pdf.make_indirect(Dictionary(Type=Name.StructTreeRoot, K=paragraph))
    with pdf.open_metadata() as metadata:
        metadata["dc:title"] = "Ärger im Hafen"


def archival(part, intent=True):
    def declare(pdf):
        with pdf.open_metadata() as metadata:
            metadata["pdfaid:part"] = str(part)
        if intent:
            pdf.Root.OutputIntents = [Dictionary(S=Name.GTS_PDFA1)]

    return declare


def for_print(level):
    return lambda pdf: pdf.docinfo.update({"/GTS_PDFXVersion": level})
