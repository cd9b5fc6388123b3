"""Which Windows code page a file is in, judged by whether its words can be words.

Statistical detectors need paragraphs, and a list may hold one accented letter. So spelling rules
out the code pages first, and statistics only choose among those that are left.
"""

import re
import unicodedata
from itertools import groupby, islice

WESTERN = "cp1252"


def _latin(*alphabets: str) -> str:
    return "|".join(f"[a-z{letters}]+" for letters in alphabets)


# For each code page, the words that its languages can spell, in lower case.
_SPELLINGS = {
    WESTERN: _latin(
        *("äöüßé", "àâçéèêëîïôùûüÿœ", "áéíóúñüºª", "áàâãçéêíóôõúºª", "àèéíïòóúüç", "åäöé"),
        *("æøåé", "áðéíóúýþæö", "äöõüšž"),
    )
    + "|[a-z]+ì",
    "cp1250": _latin(
        *("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
        *("äöüßé", "çë"),
    ),
    "cp1254": _latin("âçğıîöşûü\u0307", "äöüßé"),
    "cp1257": _latin("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),
    "cp1251": "(?![ъыь])(?:[а-яё]+|[а-щьюяєіїґ]+|[а-ик-шђјљњћџѓќѕ]+|[а-яёіў]+)",
    "cp1253": "[α-ρσ-ωάέήίόύώϊϋΐ]*[α-ρςτ-ωάέήίόύώ]|σ",
    "cp1255": "[א-יכלמנסעפצק-ת]*[א-ת]",
    "cp1256": "[ء-غف-يپچژگکی]+",
    "cp874": "[ก-ฮเ-ไ][ก-๎]+",
    "cp932": "[a-z0-9]*[ぁ-ヿ一-鿿々]+[a-z0-9ぁ-ヿ一-鿿々]*",
    "cp936": "[a-z0-9]*[一-鿿]+[a-z0-9一-鿿]*",
    "cp949": "[a-z0-9]*[가-힣]+[a-z0-9가-힣]*",
    "cp950": "[a-z0-9]*[一-鿿]+[a-z0-9一-鿿]*",
}
# These code pages read almost any two bytes as some rare character. Names use the common ones.
_COMMON = {"cp932": "euc_jp", "cp936": "gb2312", "cp949": "iso2022_kr"}
_PUNCTUATION = frozenset("‘’´–—·\u00a0\u3000・")
_SIGNS = frozenset("‚“”„«»…€£§©®™°•№×،、。，（）「」")
# Rare in the West, and what the commonest Turkish, Czech and Baltic letters turn into there.
_SUSPECT_WESTERN = re.compile("[ðþýÐÞÝ]|ø[^a-z]|[^a-zA-Z]È|[aeiou]è|è[aeiou]|æ[^a-z]")
_MOST_WORDS = 2000


def readings(raw: bytes) -> dict[str, str]:
    """The different texts that these bytes can be, by code page. One means that it is settled."""
    found: dict[str, str] = {}
    for code_page in _SPELLINGS:
        try:
            text = raw.decode(code_page)
        except UnicodeDecodeError:
            continue
        if text not in found.values() and _is_spelled_well(text, code_page):
            found[code_page] = text
    if WESTERN in found and not _SUSPECT_WESTERN.search(found[WESTERN]):
        return {WESTERN: found[WESTERN]}
    return _likeliest(raw, found) if len(found) > 1 else found


def _is_spelled_well(text: str, code_page: str) -> bool:
    runs = ("".join(run) for inside, run in groupby(text, _is_in_word) if inside)
    words = list(islice((word for word in runs if not word.isascii()), _MOST_WORDS))
    misspelled = sum(not _is_word(word, code_page) for word in words)
    return misspelled <= len(words) // 20  # a long list has some odd names


def _is_in_word(character: str) -> bool:
    return character.isalpha() or not (character.isascii() or character in _PUNCTUATION)


def _is_word(run: str, code_page: str) -> bool:
    # A sign may touch a word, except those that are Polish or Czech capitals misread.
    word = run if re.match(r"[£©®]\w", run) else run.strip("".join(_SIGNS))
    if word.isascii():
        return True
    if any(a.islower() and b.isupper() and not b.isascii() for a, b in zip(word, word[1:])):  # noqa: B905, RUF007
        return False
    if (
        len(word) > 3
        and code_page in (WESTERN, "cp1250", "cp1254", "cp1257")
        and _has_no_ascii(word)
    ):
        return False
    if code_page in _COMMON and word.encode(_COMMON[code_page], "replace").count(b"?"):
        return False
    return bool(re.fullmatch(_SPELLINGS[code_page], unicodedata.normalize("NFC", word.lower())))


def _has_no_ascii(word: str) -> bool:
    return not any(map(str.isascii, word))


def _likeliest(raw: bytes, found: dict[str, str]) -> dict[str, str]:
    from charset_normalizer import from_bytes

    matches = sorted(from_bytes(raw, cp_isolation=list(found)), key=lambda match: -match.coherence)
    best, second, *_ = [match.coherence for match in matches] + [0.0, 0.0]
    if best < second + 0.2:
        return found
    return {page: text for page, text in found.items() if text == str(matches[0])} or found
