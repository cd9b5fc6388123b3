"""PDFs of the kinds that break rewriters. Each builder fills a document with two pages of text."""

import random
import zlib

import pikepdf
import pymupdf
from pikepdf import Array, Dictionary, Name

_SANS = pymupdf.Font("helv")
_LETTERS = "etaoinshrdlucmfwypvbgk"


def lines(seed, count=36):
    chance = random.Random(seed)
    weights = range(len(_LETTERS), 0, -1)

    def word():
        return "".join(chance.choices(_LETTERS, weights, k=chance.randint(2, 8)))

    return [" ".join(word() for _ in range(11)) for _ in range(count)]


def text(seed, setup="", show="({}) Tj T*".format):
    shown = "\n".join(show(line) for line in lines(seed))
    return f"BT /F1 11 Tf 16 TL {setup} 60 730 Td\n{shown}\nET\n"


def helvetica(**more):
    return Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica, **more)


def add_page(pdf, *contents, font=None, **entries):
    page = pdf.add_blank_page(page_size=(612, 792)).obj
    page.Resources = Dictionary(Font=Dictionary(F1=pdf.make_indirect(font or helvetica())))
    streams = [
        part if isinstance(part, pikepdf.Stream) else pdf.make_stream(part.encode("latin-1"))
        for part in contents
    ]
    page.Contents = streams[0] if len(streams) == 1 else Array(streams)
    for name, value in entries.items():
        page[f"/{name}"] = value
    return page


def _pages(content, **entries):
    return lambda pdf: [add_page(pdf, content(seed), **entries) for seed in (1, 2)]


def _placed(seed, pieces, place):
    """Show each of a line's `pieces` by itself, at a place given by `place(x, y, dx, dy)`."""
    shown, last = [], (0, 0)
    for row, line in enumerate(lines(seed)):
        for index, piece in pieces(line):
            x, y = round(60 + _SANS.text_length(line[:index], 11), 3), 730 - 16 * row
            shown.append(f"{place(x, y, x - last[0], y - last[1])} ({piece}) Tj")
            last = x, y
    return "BT /F1 11 Tf\n" + "\n".join(shown) + "\nET"


def _words(line):
    starts = [0] + [index + 1 for index, letter in enumerate(line) if letter == " "]
    return list(zip(starts, line.split(), strict=True))


def _absolute(x, y, dx, dy):
    return f"1 0 0 1 {x} {y} Tm"


def _relative(x, y, dx, dy):
    return f"{dx:.3f} {dy} Td"


def glyphs_placed_absolutely(pdf):
    add_page(pdf, _placed(1, enumerate, _absolute))


def _split_streams(pdf):
    for seed in (1, 2):
        head, _, tail = text(seed).rpartition(" T*")
        add_page(pdf, "q", head[:-3], "Tj", tail.strip(), "Q")


def _shared_stream(pdf):
    shared = pdf.make_stream(text(1).encode())
    add_page(pdf, shared), add_page(pdf, shared), add_page(pdf, text(2))


def _form(pdf, content, **entries):
    box = [0, 0, 612, 792]
    return pdf.make_stream(content.encode(), Subtype=Name.Form, BBox=box, **entries)


def _forms_without_resources(pdf):
    for seed in (1, 2):
        inner = _form(pdf, text(seed), Matrix=[0.9, 0, 0, 0.9, 20, 30])
        forms = Dictionary(Outer=_form(pdf, "/Inner Do"), Inner=inner)
        add_page(pdf, "/Outer Do").Resources.XObject = forms


def _inherited(pdf):
    pages = [add_page(pdf, text(seed)) for seed in (1, 2)]
    pdf.Root.Pages.Resources, pdf.Root.Pages.MediaBox = pages[0].Resources, pages[0].MediaBox
    for page in pages:
        del page.Resources, page.MediaBox


def _inline_images(seed):
    hidden = " EI (not shown) Tj [( % \\"
    plain = f"BI /W {len(hidden)} /H 1 /BPC 8 /CS /G ID {hidden}\nEI"
    packed = zlib.compress(hidden.encode(), 0).decode("latin-1")
    deflated = f"BI /W {len(hidden)} /H 1 /BPC 8 /CS /G /F /Fl ID {packed}\nEI"
    return f"q 40 0 0 9 60 760 cm {plain} 1 0 0 1 2 0 cm {deflated} Q % a comment (\n{text(seed)}"


def _type3(pdf):
    """Boxes for letters, in a glyph space of pixels, with no space glyph: as dvips makes them."""
    widths = [round(80 * _SANS.glyph_advance(code)) for code in range(97, 123)]
    drawn = {
        f"/{chr(97 + index)}": pdf.make_stream(
            b"%d 0 0 0 %d 60 d1 3 0 %d %d re f" % (width, width, width - 6, 30 + index)
        )
        for index, width in enumerate(widths)
    }
    font = Dictionary(
        Type=Name.Font, Subtype=Name.Type3, FontBBox=[0, 0, 80, 60], FontMatrix=[1, 0, 0, 1, 0, 0],
        CharProcs=Dictionary(drawn), FirstChar=97, LastChar=122, Widths=widths,
        Encoding=Dictionary(Differences=[97, *map(Name, drawn)]),
    )  # fmt: skip

    def show(line):
        return "[({})] TJ T*".format(line.replace(" ", ") -28000 ("))

    for seed in (1, 2):
        add_page(pdf, text(seed, "/F1 0.12 Tf", show), font=font)


def _cid_without_unicode(pdf):
    program = pdf.make_stream(_SANS.buffer, Subtype=Name.CIDFontType0C)
    glyphs = {letter: _SANS.has_glyph(ord(letter)) for letter in _LETTERS + " "}
    widths = [
        item
        for letter, glyph in glyphs.items()
        for item in (glyph, [round(1000 * _SANS.glyph_advance(ord(letter)))])
    ]
    descriptor = Dictionary(
        Type=Name.FontDescriptor, FontName=Name.Sans, Flags=4, FontFile3=program, ItalicAngle=0,
        FontBBox=[-200, -300, 1100, 1000], Ascent=900, Descent=-250, CapHeight=700, StemV=80,
    )  # fmt: skip
    descendant = Dictionary(
        Type=Name.Font, Subtype=Name.CIDFontType0, BaseFont=Name.Sans, W=widths,
        CIDSystemInfo=Dictionary(Registry="Adobe", Ordering="Identity", Supplement=0),
        FontDescriptor=pdf.make_indirect(descriptor),
    )  # fmt: skip
    font = Dictionary(
        Type=Name.Font, Subtype=Name.Type0, BaseFont=Name.Sans, Encoding=Name("/Identity-H"),
        DescendantFonts=[pdf.make_indirect(descendant)],
    )  # fmt: skip

    def show(line):
        return "<{}> Tj T*".format("".join(f"{glyphs[letter]:04x}" for letter in line))

    for seed in (1, 2):
        add_page(pdf, text(seed, show=show), font=font)


def _typewritten(pdf):
    courier = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Courier)
    for seed in (1, 2):
        add_page(pdf, text(seed, "/F1 9 Tf"), font=courier)


def _escaped(line):
    return "(({}) \\(\\\n{}) Tj T*".format(line[:30], line[30:].replace("e", "\\145"))


TRAPS = {
    "font without widths": _pages(text),
    "quote operators": _pages(lambda seed: text(seed, "92 Tz", "({}) '".format)),
    "double-quote operators": _pages(lambda seed: text(seed, show='0.8 0.1({})"'.format)),
    "escapes and nested parentheses": _pages(lambda seed: text(seed, show=_escaped)),
    "each word placed": _pages(lambda seed: _placed(seed, _words, _absolute)),
    "each glyph placed": _pages(lambda seed: _placed(seed, enumerate, _relative)),
    "right to left": _pages(lambda seed: _placed(seed, lambda ln: _words(ln)[::-1], _relative)),
    "streams end without space": _split_streams,
    "pages share a stream": _shared_stream,
    "forms without resources": _forms_without_resources,
    "inherited resources": _inherited,
    "inline images like operators": _pages(_inline_images),
    "unclosed q": _pages(lambda seed: "1 0 0 -1 0 792 cm q " + text(seed, "1 0 0 -1 0 792 Tm")),
    "tiny numbers": _pages(
        lambda seed: "10000 0 0 10000 0 0 cm .0001004 0 0 .0001004 0 0 cm " + text(seed)
    ),
    "white background": _pages(lambda seed: "1 g 0 0 612 792 re f 0 g " + text(seed)),
    "rotated page": _pages(lambda seed: "0 .75 -.75 0 612 0 cm " + text(seed), Rotate=90),
    "offset boxes": _pages(
        lambda seed: "1 0 0 1 -200 440 cm " + text(seed),
        MediaBox=[-200, 440, 412, 1232], CropBox=[-180, 470, 400, 1220], Rotate=180,
    ),
    "user unit": _pages(text, UserUnit=2),
    "Type 3 font": _type3,
    "CID font without Unicode": _cid_without_unicode,
    "typewritten": _typewritten,
}  # fmt: skip


def build(path, fill, **saving):
    with pikepdf.new() as pdf:
        fill(pdf)
        # The marks depend on the master's hash, so a random ID would undo every test's seed.
        pdf.save(path, **{"deterministic_id": not saving.get("encryption")} | saving)
    return path
