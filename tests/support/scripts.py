"""Pages in scripts other than Latin, and in layouts other than full lines of prose."""

import random

import pymupdf
from pikepdf import Dictionary, Name

from tests.support.traps import add_page, helvetica, lines

_SANS = pymupdf.Font("helv")
_HAN = "一二三人大小山川日月火水木金土天地上下中文字本年生子女手口目心力田石花草竹雨空海"
_KANA = "あいうえおかきくけこさしすせそたちつてとなにのはまもりるをん"
_HANGUL = "가나다라마바사아자차고노도로모보소오조구누두루무부수우주기니디리미비시이지한글"
_COLLECTIONS = {"GB1": "STSong-Light", "Japan1": "HeiseiMin-W3", "Korea1": "HYSMyeongJo-Medium"}
_SHOWN = "BT /F1 12 Tf {} ET".format

# Latin glyphs stand in for other letters, by their Unicode map. The font gives 0 to 4 no width.
_MARKS = "01234"
_THAI = "กคงจดตนบมยรลาะเ\u0e31\u0e34\u0e35\u0e48\u0e49"
THAI = dict(zip("bcdfghklmnpraeo" + _MARKS, _THAI, strict=True))
ARABIC, HEBREW, DEVANAGARI = (
    {chr(ord("a") + index): chr(first + index) for index in range(20)}
    | dict.fromkeys(_MARKS, chr(mark))
    for first, mark in ((0x627, 0x64E), (0x5D0, 0x5B8), (0x915, 0x947))
)


def cjk_font(pdf, collection, cmap, **more):
    """One that is not embedded, as the standard allows for its own collections."""
    name = Name(f"/{_COLLECTIONS[collection]}")
    descriptor = Dictionary(
        Type=Name.FontDescriptor, FontName=name, Flags=6, FontBBox=[0, -120, 1000, 880],
        ItalicAngle=0, Ascent=880, Descent=-120, CapHeight=700, StemV=80,
    )  # fmt: skip
    descendant = Dictionary(
        Type=Name.Font, Subtype=Name.CIDFontType0, BaseFont=name, W=[1, 1, 333, 8094, 8094, 500],
        CIDSystemInfo=Dictionary(Registry="Adobe", Ordering=collection, Supplement=2),
        FontDescriptor=pdf.make_indirect(descriptor), **more,
    )  # fmt: skip
    return Dictionary(
        Type=Name.Font, Subtype=Name.Type0, BaseFont=name, Encoding=Name(f"/{cmap}"),
        DescendantFonts=[pdf.make_indirect(descendant)],
    )  # fmt: skip


def mapped_font(pdf, characters):
    pairs = [f"<{ord(code):02x}> <{ord(to):04x}>" for code, to in (characters | {" ": " "}).items()]
    cmap = f"""/CIDInit /ProcSet findresource begin 12 dict begin begincmap
        1 begincodespacerange <00> <ff> endcodespacerange
        {len(pairs)} beginbfchar {" ".join(pairs)} endbfchar endcmap end end"""
    widths = [round(1000 * _SANS.glyph_advance(code)) for code in range(32, 127)]
    widths[ord("0") - 32 : ord("5") - 32] = [0] * len(_MARKS)
    return helvetica(
        FirstChar=32, LastChar=126, Widths=widths, ToUnicode=pdf.make_stream(cmap.encode())
    )


def unspaced(letters, count=22, length=30):
    chance = random.Random(letters)
    rows = (
        chance.choices(letters + "、。", k=chance.randint(length - 6, length)) for _ in range(count)
    )
    return ["".join(row) for row in rows]


def spaced(letters, count=24):
    chance = random.Random(letters)

    def word():
        return "".join(chance.choices(letters, k=chance.randint(1, 4)))

    return [" ".join(word() for _ in range(10)) for _ in range(count)]


def clusters(count=20):
    """Lines of Thai syllables, in the codes of `THAI`."""
    chance = random.Random(0)

    def syllable():
        marks = chance.choice(["", "", "0", "1", "23", "4"])
        return (
            chance.choice(["", "", "o"])
            + chance.choice("bcdfghklmnpr")
            + marks
            + chance.choice(["", "a", "e"])
        )

    return ["".join(syllable() for _ in range(36)) for _ in range(count)]


def across(rows):
    return _SHOWN("20 TL 60 730 Td " + " ".join(f"{row} Tj T*" for row in rows))


def _cjk(collection, cmap, codec, rows):
    strings = [f"<{row.encode(codec).hex()}>" for row in rows]
    down = _SHOWN("550 730 Td " + " ".join(f"{string} Tj -21 0 Td" for string in strings))
    content = down if cmap.endswith("V") else across(strings)
    return lambda pdf: add_page(pdf, content, font=cjk_font(pdf, collection, cmap))


def stacked(pdf, **font):
    """Columns as Cairo sets them: each glyph of a font for rows is placed below the last."""
    shown = [
        " 0 -1 Td ".join(f"<{letter.encode('utf-16-be').hex()}> Tj" for letter in row[:24])
        for row in unspaced(_HAN + _KANA)
    ]
    content = f"BT /F1 1 Tf 12 0 0 12 550 276 Tm {' -2 23 Td '.join(shown)} ET"
    add_page(pdf, content, font=cjk_font(pdf, "Japan1", "UniJIS-UCS2-H", **font))


def _mapped(characters, rows):
    content = across(f"({row})" for row in rows)
    return lambda pdf: add_page(pdf, content, font=mapped_font(pdf, characters))


def _joined(characters):
    rows = [line.replace("e", "e0") for line in lines(3, 20)]
    return _mapped(characters, ["".join(c for c in row if c in {" ", *characters}) for row in rows])


def _short_lines(words, size):
    """The first words of each line, in three columns if they fit."""
    rows = [" ".join(line.split()[:words]) for line in lines(5, 120)]
    columns, count = (3, 40) if size < 12 else (1, 20)
    shown = (
        f"1 0 0 1 {40 + 190 * (index // count)} {750 - 1.5 * size * (index % count)} Tm ({row}) Tj"
        for index, row in enumerate(rows[: columns * count])
    )
    content = f"BT /F1 {size} Tf {' '.join(shown)} ET"
    return lambda pdf: add_page(pdf, content)


_KOREAN = {
    "KSC-EUC": "euc_kr",
    "KSCms-UHC": "cp949",
    "KSCms-UHC-HW": "cp949",
    "KSCpc-EUC": "euc_kr",
}
_KOREAN |= dict.fromkeys(("UniKS-UCS2", "UniKS-UTF16"), "utf-16-be")

# Each kind of page, and the fewest gaps that it must give.
SCRIPTS = {
    "Chinese": (_cjk("GB1", "GBK-EUC-H", "gbk", unspaced(_HAN)), 250),
    "Japanese": (_cjk("Japan1", "90ms-RKSJ-H", "cp932", unspaced(_HAN + _KANA)), 250),
    "vertical font": (_cjk("Japan1", "UniJIS-UCS2-V", "utf-16-be", unspaced(_HAN + _KANA)), 250),
    "stacked glyphs": (stacked, 200),
    **{
        cmap: (_cjk("Korea1", f"{cmap}-H", codec, spaced(_HANGUL)), 200)
        for cmap, codec in _KOREAN.items()
    },
    "Thai": (_mapped(THAI, clusters()), 250),
    "Arabic": (_joined(ARABIC), 190),
    "Hebrew": (_joined(HEBREW), 190),
    "Devanagari": (_joined(DEVANAGARI), 190),
    "verse": (_short_lines(5, 12), 76),
    "slide": (_short_lines(4, 24), 57),
    "narrow columns": (_short_lines(3, 10), 230),
}
