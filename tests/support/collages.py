"""PDFs put together from the pages of others, as editors and leakers do."""

import random
from contextlib import ExitStack

import pikepdf
import pymupdf

from tests.support import image_pages


def joined(out, *pages):
    """Each of `pages` is a file and the index of a page in it."""
    with ExitStack() as opened, pikepdf.new() as pdf:
        for file, index in pages:
            pdf.pages.append(opened.enter_context(pikepdf.open(file)).pages[index])
        pdf.save(out)
    return out


def snapshot(pdf, index, out, dpi=110, clip=None):
    with pymupdf.open(pdf) as document:
        document[index].get_pixmap(dpi=dpi, clip=clip).save(out)
    return out


def flattened(pdf, indexes, out, dpi=130):
    """These pages, each as one image."""
    with pymupdf.open(pdf) as document, pymupdf.open() as flat:
        for page in (document[index] for index in indexes):
            image = page.get_pixmap(dpi=dpi, colorspace=pymupdf.csGRAY)
            sheet = flat.new_page(width=page.rect.width, height=page.rect.height)
            sheet.insert_image(sheet.rect, pixmap=image)
        flat.save(out, deflate=True)
    return out


def passage(pdf, index, box, out):
    """One page with only the text in this box."""
    with pymupdf.open(pdf) as document:
        document.select([index])
        page, (_, top, _, bottom) = document[0], box
        for rest in ((0, 0, 9999, top), (0, bottom, 9999, 9999)):
            page.add_redact_annot(rest, fill=False)
        page.apply_redactions()
        document.save(out)
    return out


def pasted(pdf, index, box, source, source_box, out):
    """One page whose text in `box` gives way to a picture, or to that part of a PDF's page."""
    with pymupdf.open(pdf) as document:
        document.select([index])
        page = document[0]
        page.add_redact_annot(box, fill=False)
        page.apply_redactions()
        if source.suffix == ".pdf":
            with pymupdf.open(source) as other:
                page.show_pdf_page(pymupdf.Rect(box), other, 0, clip=source_box)
        else:
            page.insert_image(box, filename=source)
        document.save(out, deflate=True)
    return out


def without_text(pdf, out):
    with pikepdf.open(pdf) as document:
        for page in document.pages:
            steps = pikepdf.parse_content_stream(page)
            kept = [step for step in steps if str(step.operator) not in ("Tj", "TJ")]
            page.Contents = document.make_stream(pikepdf.unparse_content_stream(kept))
        document.save(out)
    return out


def with_marks_of(copy, index, pdf, out):
    """On every page of `pdf`, the specks, the tint and the graph that one page of a copy has."""
    with pikepdf.open(pdf) as framed, pikepdf.open(copy) as theirs:
        public = theirs.pages[index]
        specks, *others = (
            public.Contents if isinstance(public.Contents, pikepdf.Array) else [public.Contents]
        )
        public.Contents = [specks, *(tint for tint in others if b" gs" in tint.read_bytes())]
        graphs = theirs.make_indirect(public.Resources.get("/Properties", pikepdf.Dictionary()))
        for page in framed.pages:
            page.add_underlay(public)
            page.Resources.Properties = framed.copy_foreign(graphs)
        framed.save(out)
    return out


def locked(pdf, out, password):
    with pikepdf.open(pdf) as document:
        document.save(out, encryption=pikepdf.Encryption(user=password, owner=password))
    return out


def unlocked(pdf, out, password):
    with pikepdf.open(pdf, password=password) as document:
        document.save(out)
    return out


def draw_shapes(page, seed, area=None):
    """A drawing without words."""
    chance, area = random.Random(seed), area or page.rect
    for _ in range(60):
        centre = chance.uniform(area.x0, area.x1), chance.uniform(area.y0, area.y1)
        page.draw_circle(centre, chance.uniform(6, 30), fill=(chance.uniform(0.3, 0.9),) * 3)


def page_image(kind):
    """For `image_pages.add_image_page`: a "scan" of text, or else a comic's page."""
    if kind == "scan":
        return image_pages.fax(image_pages.bilevel(image_pages.printed(seed=7)))
    return image_pages.jpeg(image_pages.artwork())


def drawing_pdf(out, seed):
    with pymupdf.open() as document:
        draw_shapes(document.new_page(), seed)
        document.save(out)
    return out
