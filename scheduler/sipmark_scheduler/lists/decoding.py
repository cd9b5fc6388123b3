"""A saved list's bytes as text: Unicode if it is, else the Windows code page that fits.

Statistical detectors need paragraphs, and a list may hold one accented letter. So spelling rules
out code pages first, and statistics only choose among those that are left.
"""

import codecs
import re
from itertools import groupby, islice, pairwise

from sipmark_scheduler.lists.cells import RowError, quoted

# UTF-32 comes first, as its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UTF16 = ("utf-16-le", "utf-16-be")
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0b\x0c\x0e-\x19\x1b-\x1f]")
_SAVE_AS_UTF8 = "Save the list as UTF-8 or as XLSX."
_WESTERN, _KOREAN = "cp1252", "cp949"

# For each Latin code page, the letters that each of its languages adds to a–z.
_ALPHABETS = {
    _WESTERN: "äöüßé àâçéèêëîïôùûüÿœ áéíóúñü áàâãçéêíóôõú àèéìíïòóúüç åäöé æøåé áðéíóúýþæö äöõüšž",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű ăâîşţ čćđšž äöüßé çë",
    "cp1254": "âçğıîöşûü\u0307 äöüßé",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž äöõüšž",
}
# For each code page, the words that each of its languages can spell, in lower case.
_SPELLINGS = {
    # No Latin word is a long run of accented letters alone, as other scripts are when misread.
    page: [f"(?![^a-z]{{4,}}$)[a-z{letters}]+[ºª]?" for letters in alphabets.split()]
    for page, alphabets in _ALPHABETS.items()
} | {
    "cp1251": ["(?![ъыь])[а-яёіў]+", "(?!ь)[а-щьюяєіїґ]+", "[а-ик-шђјљњћџѓќѕ]+"],
    "cp1253": ["[α-ρσ-ωάέήίόύώϊϋΐ]*[α-ρςτ-ωάέήίόύώ]|σ"],
    "cp1255": ["[א-יכלמנסעפצק-ת]*[א-ת]"],
    "cp1256": ["[ء-غف-يپچژگکی]+"],
    "cp874": ["[ก-ฮเ-ไ][ก-๎]+"],
    "cp932": ["[ぁ-ヿ一-鿿々]+|[a-z]*[ぁ-ヿ一-鿿々]{2,}[a-z]*"],
    "cp936": ["[一-鿿]+|[a-z]*[一-鿿]{2,}[a-z]*"],
    _KOREAN: ["[가-힣]+|[a-z]*[가-힣]{2,}[a-z]*"],
    "cp950": ["[一-鿿]+|[a-z]*[一-鿿]{2,}[a-z]*"],
}
# These read almost any two bytes as some rare character. Names keep to the common ranges.
_COMMON_BYTES = {
    "cp936": rb"(?:[a-zA-Z]|[\xb0-\xf7][\xa1-\xfe])+",
    _KOREAN: rb"(?:[a-zA-Z]|[\xb0-\xc8][\xa1-\xfe])+",
    "cp950": rb"(?:[a-zA-Z]|[\xa4-\xc6][\x40-\xfe])+",
}
_PUNCTUATION = frozenset("‘’´–—·\u00a0\u3000・、。，（）「」،")
_SIGNS = "‚“”„«»…€£§©®™°•№×"
# Rare in the West, and what common Turkish, Czech and Baltic letters turn into there.
_SUSPECT_WESTERN = re.compile(r"[ðþýÐÞÝ]|[øæ]\b|\bÈ[a-z]|[aeou]è|è[aiou]")
_MOST_WORDS = 2000  # whose spelling is checked, so that a long list costs no more


def text_of(raw: bytes, remarks: list[str]) -> str:
    """The text, with every kind of line end as a newline. A guess is added to `remarks`."""
    text = _decode(raw, remarks)
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        cause = "there is a zero byte, so this is not text"
        raise RowError(row, cause, "Save the list as text, CSV, TSV or XLSX.")
    # DOS programs end a file with Ctrl-Z, and a list pasted from a chat keeps its code fence.
    text = re.sub(r"\r+\n|\r", "\n", text.removesuffix("\x1a"))
    return re.sub(r"(?m)^```\w*$", "", text)


def _decode(raw: bytes, remarks: list[str]) -> str:
    encoding = _marked_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        row = len((raw[: error.start].decode(encoding or "utf-8", "replace") + ".").splitlines())
        if encoding or _has_utf8_lines(raw):
            raise RowError(row, "the text changes its encoding here", _SAVE_AS_UTF8) from None
        return _from_code_page(raw, row, remarks)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" not in raw:
        return None
    if (utf16 := _byte_order(raw)) and not _has_stray_zeros(raw, utf16):
        return utf16
    return "latin-1"  # not text: read it only to find the row


def _byte_order(raw: bytes) -> str | None:
    """Without a mark, UTF-16 shows by its line ends, or by the zero halves of its ASCII."""
    if len(raw) % 2:
        return None
    with_lines = [order for order in _UTF16 if "\n" in raw.decode(order, "replace")]
    if len(with_lines) == 1:
        return with_lines[0]
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    return _UTF16[even > odd] if max(even, odd) > 4 * min(even, odd) + len(raw) // 100 else None


def _has_stray_zeros(raw: bytes, utf16: str) -> bool:
    """Whether this is 8-bit text with a few zeros in it, which as UTF-16 would be gibberish."""
    text = raw.decode(utf16, "replace")
    if 2 * len(text.encode("ascii", "ignore")) > len(text) or _CONTROL_BYTE.search(raw):
        return False
    loses_lines = text.count("\n") < raw.count(b"\n")
    return loses_lines or "\ufffd" not in raw.decode(errors="replace")


def _has_utf8_lines(raw: bytes) -> bool:
    """Whether lists in two encodings were joined. A code page seldom passes for UTF-8."""
    lines = [line for line in raw.splitlines() if not line.isascii()]
    passing = [line for line in lines if "\ufffd" not in line.decode(errors="replace")]
    return len(passing) * 4 > len(lines)


def _from_code_page(raw: bytes, row: int, remarks: list[str]) -> str:
    readings = _code_page_readings(raw)
    if not readings:
        raise RowError(row, "the text is in no encoding that can be recognised", _SAVE_AS_UTF8)
    (code_page, text), *others = readings.items()
    if others:
        pairs = zip(text.splitlines(), others[0][1].splitlines(), strict=False)
        row, (one, other) = next((n, p) for n, p in enumerate(pairs, 1) if p[0] != p[1])
        cause = f"the file names no encoding, so this may be {quoted(one)} or {quoted(other)}"
        raise RowError(row, cause, _SAVE_AS_UTF8)
    remarks.append(
        f"The list is not in UTF-8 and was read as Windows-{code_page.removeprefix('cp')}:"
        f" row {row} is {quoted(text.splitlines()[row - 1])}. If that is wrong: {_SAVE_AS_UTF8}"
    )
    return text


def _code_page_readings(raw: bytes) -> dict[str, str]:
    """The different texts that these bytes can be, by code page. One means that it is settled."""
    found: dict[str, str] = {}
    for page in _SPELLINGS:
        try:
            text = raw.decode(page)
        except UnicodeDecodeError:
            continue
        if text not in found.values() and _spells(text, page, "|".join(_SPELLINGS[page])):
            found[page] = text
    if _WESTERN in found and not _SUSPECT_WESTERN.search(found[_WESTERN]):
        return {_WESTERN: found[_WESTERN]}
    # Korean always passes for Chinese, but more than a few Chinese characters never for Korean.
    if len(set(re.findall("[가-힣]", found.get(_KOREAN, "")))) >= 12:
        return {_KOREAN: found[_KOREAN]}
    in_one_language = {
        page: text
        for page, text in found.items()
        if any(_spells(text, page, language) for language in _SPELLINGS[page])
    }
    return _likeliest(raw, in_one_language or found)


def _spells(text: str, page: str, spelling: str) -> bool:
    runs = ("".join(run) for inside, run in groupby(text, _is_in_word) if inside)
    words = list(islice((word for word in runs if not word.isascii()), _MOST_WORDS))
    misspelled = sum(not _is_word(word, page, spelling) for word in words)
    return misspelled <= len(words) // 20  # a long list has some odd names


def _is_in_word(character: str) -> bool:
    return character.isalpha() or not (character.isascii() or character in _PUNCTUATION)


def _is_word(run: str, page: str, spelling: str) -> bool:
    # A sign may touch a word, except those that are Polish or Czech capitals misread.
    word = run if re.match(r"[£©®]\w", run) else run.strip(_SIGNS)
    if word.isascii():
        return True
    if any(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(word)):
        return False
    if page in _COMMON_BYTES and not re.fullmatch(_COMMON_BYTES[page], word.encode(page)):
        return False
    return bool(re.fullmatch(spelling, word.lower()))


def _likeliest(raw: bytes, found: dict[str, str]) -> dict[str, str]:
    """The reading whose letter frequencies are far the best, if there is enough text to tell."""
    if len(found) < 2 or sum(byte > 127 for byte in raw) < 100:
        return found
    from charset_normalizer import from_bytes

    matches = sorted(from_bytes(raw, cp_isolation=list(found)), key=lambda match: -match.coherence)
    best, second, *_ = [match.coherence for match in matches] + [0.0, 0.0]
    if best < second + 0.2:
        return found
    return {page: text for page, text in found.items() if text == str(matches[0])} or found
