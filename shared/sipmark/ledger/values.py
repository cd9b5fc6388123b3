"""Times and text in the forms that the ledger stores and compares.

Text is compared without regard to its accents in the same way on SQLite and PostgreSQL.
"""

import re
import unicodedata
from collections import defaultdict
from datetime import UTC, datetime
from functools import cache
from typing import Any

from sqlalchemy import Boolean, ColumnElement, and_
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

# Accents, and the vowel points that Hebrew and Arabic mostly leave out. Other marks are letters.
_MARK = "[\u0300-\u036f\u05b0-\u05bc\u05c1\u05c2\u064b-\u0652]"
_STROKED = str.maketrans("øØłŁđĐħĦı", "oOlLdDhHi")
_ALPHABETS = range(0x2000)  # Unicode has its accented letters below this

GONE = "[forgotten]"  # what is left of an erased name


def now() -> datetime:
    return datetime.now(UTC)


def storable(text: str) -> str:
    """Text with its NULs and undecodable bytes spelled out, as no database takes them."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")


def spellings(text: str) -> set[str]:
    """With accents as one character or as two."""
    return {text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)}


def unaccented(text: str) -> str:
    """The ledger stores this form of each recipient, so changing it takes a migration."""
    if text.isascii():
        return text
    bare = re.sub(_MARK, "", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", bare).translate(_STROKED)


def containing_with_accents(column: Any, text: str) -> ColumnElement[bool]:
    """Whether the column has letters beyond ASCII, and holds the text with any accents or case."""
    pattern = f"{_MARK}*".join(map(_any_form_of, unaccented(text)))
    # SQLite calls back into Python for a pattern, so the cheap test comes first.
    return and_(_BeyondAscii(column), column.regexp_match(pattern))


def _any_form_of(letter: str) -> str:
    forms = {letter, unicodedata.normalize("NFD", letter), *_forms().get(letter.casefold(), ())}
    return f"(?:{'|'.join(map(re.escape, sorted(forms)))})"


@cache
def _forms() -> dict[str, list[str]]:
    forms = defaultdict(list)
    for letter in filter(str.isalpha, map(chr, _ALPHABETS)):
        forms[unaccented(letter).casefold()].append(letter)
    return forms


class _BeyondAscii(FunctionElement[bool]):
    type = Boolean()
    inherit_cache = True


@compiles(_BeyondAscii)
def _has_more_bytes_than_characters(element: _BeyondAscii, compiler: Any, **options: Any) -> str:
    text = compiler.process(element.clauses, **options)
    is_sqlite = compiler.dialect.name == "sqlite"
    in_bytes = f"length(CAST({text} AS BLOB))" if is_sqlite else f"octet_length({text})"
    return f"(length({text}) < {in_bytes})"
