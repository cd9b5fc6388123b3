"""Times and text in the forms that the ledger stores."""

import unicodedata
from datetime import UTC, datetime


def now() -> datetime:
    return datetime.now(UTC)


def storable(text: str) -> str:
    """Text with its NULs and undecodable bytes spelled out, as no database takes them."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")


def spellings(text: str) -> set[str]:
    """With accents as one character or as two."""
    return {text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)}
