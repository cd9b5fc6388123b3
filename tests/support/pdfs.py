"""Text PDFs for tests, set the way a word processor sets them."""

import random
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pikepdf
import pymupdf

SIZE, LEADING, MARGIN = 11, 16, 72
WIDTH, HEIGHT = 595, 842
FONTS = ("Times-Roman", "Helvetica")

_SHORT_WORDS = "the of and a to in is that it for as with on by at an or from was not".split()  # noqa: SIM905
_ONSETS = "b c d f g h l m n p r s t v w br ch cl gr pl sh st th tr".split()  # noqa: SIM905
_VOWELS = ["a", "e", "i", "o", "u", "a", "e", "ea", "ou"]
_ENDINGS = ["", "", "n", "r", "s", "t", "l", "d", "ng", "nt"]


def prose_pdf(
    path: Path, pages: int = 2, seed: int = 0, *, justified: bool = False, words: int = 380
) -> Path:
    """Write about 400 words a page: in Times for an even seed, in Helvetica for an odd one."""
    face = FONTS[seed % 2]
    with pikepdf.new() as pdf:
        font = pdf.make_indirect(
            pikepdf.Dictionary(
                Type=pikepdf.Name.Font,
                Subtype=pikepdf.Name.Type1,
                BaseFont=pikepdf.Name(f"/{face}"),
                Encoding=pikepdf.Name.WinAnsiEncoding,
                FirstChar=32,
                LastChar=126,
                Widths=list(_widths(face).values()),
            )
        )
        for index in range(pages):
            page = pdf.add_blank_page(page_size=(WIDTH, HEIGHT))
            page.obj.Resources = pikepdf.Dictionary(Font=pikepdf.Dictionary(F1=font))
            text = _page_text(random.Random(f"{seed}/{index}"), face, justified, words)
            page.obj.Contents = pdf.make_stream("\n".join(text).encode("ascii"))
        path.parent.mkdir(parents=True, exist_ok=True)
        pdf.save(path, deterministic_id=True)
    return path


@cache
def _widths(face: str) -> dict[str, int]:
    font = pymupdf.Font(face)
    return {chr(code): round(1000 * font.glyph_advance(code)) for code in range(32, 127)}


def _width(text: str, face: str) -> float:
    return sum(map(_widths(face).__getitem__, text)) * SIZE / 1000


def _page_text(chance: random.Random, face: str, justified: bool, least: int) -> Iterator[str]:
    yield f"BT /F1 {SIZE} Tf {MARGIN} {HEIGHT - MARGIN} Td"
    words = 0
    while words < least:
        paragraph = [word for _ in range(chance.randint(3, 5)) for word in _sentence(chance)]
        words += len(paragraph)
        *full_lines, last_line = _lines(paragraph, face)
        for line in full_lines:
            slack = (WIDTH - 2 * MARGIN - _width(line, face)) / line.count(" ")
            yield f"{f'{slack:.4f} Tw ' if justified else ''}({line}) Tj 0 -{LEADING} Td"
        yield f"0 Tw ({last_line}) Tj 0 -{LEADING * 1.5} Td"
    yield "ET"


def _lines(words: list[str], face: str) -> list[str]:
    lines = [words[0]]
    for word in words[1:]:
        if _width(f"{lines[-1]} {word}", face) <= WIDTH - 2 * MARGIN:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def _sentence(chance: random.Random) -> list[str]:
    words = [_word(chance) for _ in range(chance.randint(8, 20))]
    words[0] = words[0].capitalize()
    if len(words) > 12:
        words[chance.randint(3, 9)] += ","
    words[-1] += "."
    return words


def _word(chance: random.Random) -> str:
    if chance.random() < 0.38:
        return chance.choice(_SHORT_WORDS)
    syllables = range(chance.choice([1, 1, 2, 2, 2, 3, 4]))
    stem = "".join(chance.choice(_ONSETS) + chance.choice(_VOWELS) for _ in syllables)
    return stem + chance.choice(_ENDINGS)
