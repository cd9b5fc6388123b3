"""Which Windows code page a file is in, judged by whether its words can be words.

Statistical detectors need paragraphs, and a list may hold one accented letter. So spelling rules
out code pages first, and statistics only choose among those that are left.
"""

import re
from itertools import groupby, islice, pairwise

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
_MOST_WORDS = 2000


def readings(raw: bytes) -> dict[str, str]:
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
