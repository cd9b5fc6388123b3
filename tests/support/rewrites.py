"""What people and their tools do to a PDF. Each rewrite takes a file and gives a new one."""

import subprocess

import pikepdf
import pymupdf

PROGRAMS = ("qpdf", "gs", "mutool", "pdftocairo", "pdftops")
_GS = "gs -q -sDEVICE=pdfwrite -o {out}"


def _commands(*steps):
    def rewrite(source, out):
        for step in steps:
            words = [word.format(source=source, out=out) for word in step.split()]
            subprocess.run(words, capture_output=True, timeout=300, check=False)
        return out

    return rewrite


def _then(first, second):
    return lambda source, out: second(first(source, out.with_suffix(".step.pdf")), out)


def _foreign_page(document):
    page = document.new_page()
    for line in range(12):
        page.insert_text(
            (40, 60 + 55 * line), "uploaded by a friend, do not pass it on", fontsize=24
        )
    return document


def _merged(source, out):
    with _foreign_page(pymupdf.open()) as merged, pymupdf.open(source) as pages:
        merged.insert_pdf(pages, from_page=len(pages) - 1, to_page=0)
        _foreign_page(merged).save(out, garbage=4)
    return out


def _overlaid(source, out):
    with _foreign_page(pymupdf.open()) as stamp, pymupdf.open(source) as document:
        for page in document:
            page.show_pdf_page(page.rect, stamp, 0)
        document.save(out)
    return out


def _boxed(left, bottom, right, top):
    def rewrite(source, out):
        with pikepdf.open(source) as pdf:
            for page in pdf.pages:
                box = pikepdf.Rectangle(page.cropbox)
                page.MediaBox = page.CropBox = [
                    box.llx + left * box.width,
                    box.lly + bottom * box.height,
                    box.llx + right * box.width,
                    box.lly + top * box.height,
                ]
            pdf.save(out)
        return out

    return rewrite


def _turned(degrees):
    def rewrite(source, out):
        with pymupdf.open(source) as pages, pymupdf.open() as sheets:
            for index in range(len(pages)):
                sheet = sheets.new_page(width=842, height=700)
                sheet.show_pdf_page(sheet.rect, pages, index, rotate=degrees)
            sheets.save(out)
        return out

    return rewrite


def _four_up(source, out):
    with pikepdf.open(source) as pages, pikepdf.new() as sheets:
        for first in range(0, len(pages.pages), 4):
            sheet = sheets.add_blank_page(page_size=(600, 840))
            for place, page in enumerate(pages.pages[first : first + 4]):
                x, y = 300 * (place % 2), 420 * (1 - place // 2)
                sheet.add_overlay(page, pikepdf.Rectangle(x, y, x + 300, y + 420))
        sheets.save(out)
    return out


def _without_unicode(source, out):
    with pikepdf.open(source) as pdf:
        for font in pdf.objects:
            if isinstance(font, pikepdf.Dictionary) and "/ToUnicode" in font:
                del font.ToUnicode
        pdf.save(out)
    return out


_reprinted = _commands(_GS + " {source}")
_outlined = _commands(_GS + " -dNoOutputFonts {source}")
_text_only = _commands(_GS + " -dFILTERVECTOR -dFILTERIMAGE {source}")

REWRITES = {
    "re-saved": _commands("qpdf --linearize --object-streams=generate {source} {out}"),
    "cleaned": _commands("mutool clean -gggg -s -z {source} {out}"),
    "merged and reordered": _merged,
    "overlaid": _overlaid,
    "Unicode maps removed": _without_unicode,
    "printed to PDF": _commands("pdftocairo -pdf {source} {out}"),
    "Ghostscript": _commands(_GS + " -dPDFSETTINGS=/screen {source}"),
    "PostScript": _commands("pdftops -rasterize never {source} {out}.ps", _GS + " {out}.ps"),
    "Ghostscript's PostScript": _commands(
        "gs -q -sDEVICE=ps2write -dNOTRANSPARENCY -o {out}.ps {source}", _GS + " {out}.ps"
    ),
    "grey": _commands(_GS + " -sColorConversionStrategy=Gray {source}"),
    "CMYK": _commands(_GS + " -sColorConversionStrategy=CMYK {source}"),
    "scaled": _commands(_GS + " -sPAPERSIZE=a6 -dFIXEDMEDIA -dPDFFitPage {source}"),
    "margins cropped": _then(_boxed(0.15, 0.15, 0.85, 0.85), _reprinted),
    "cropped to half": _then(_boxed(0, 0.48, 1, 1), _reprinted),
    "cropped to a corner": _then(_boxed(0, 0.92, 0.3, 1), _reprinted),
    "turned a quarter": _then(_turned(90), _reprinted),
    "turned 7°": _then(_turned(7), _reprinted),
    "four on a sheet": _then(_four_up, _reprinted),
    "text to outlines": _outlined,
    "drawings stripped": _text_only,
    "drawings stripped, then outlined": _then(_text_only, _outlined),
}


def extract_pages(source, out, pages):
    with pikepdf.open(source) as whole, pikepdf.new() as part:
        part.pages.extend(whole.pages[index] for index in pages)
        part.save(out)
    return out
