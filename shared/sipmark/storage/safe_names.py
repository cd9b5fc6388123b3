"""Names that people chose, as single parts of a path that are safe on Linux, macOS and Windows."""

import base64
import hashlib
import re
import unicodedata

# Disks allow 255 bytes. The rest is room for the temporary name that a copy is written under.
_MOST_FILE_BYTES = 200
_MOST_FOLDER_BYTES = 100

_FORBIDDEN = frozenset('/\\:*?"<>|')
_JOINERS = frozenset("\u200c\u200d")  # invisible, but part of Persian and Indic spelling
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cn", "Co", "Cs", "Zl", "Zp"})
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)", re.I)
_SUFFIX = re.compile(r"(?<=.)\.[A-Za-z0-9]{1,8}\Z", re.S)


def recipient_folder(name: str) -> str:
    """The folder for a recipient's copies. No two names share one, on any disk.

    A safe name in lower case is kept. Any other gets `~` and a digest of its exact spelling,
    since "Reader" and "reader" are two people but one folder on macOS and Windows.
    """
    plain = "~" not in name and not name.startswith(".") and name == collision_key(name)
    if plain and _is_safe(name, _MOST_FOLDER_BYTES):
        return name
    return _respelled(name, "", _MOST_FOLDER_BYTES)


def namesake_folder(name: str, details: str) -> str:
    """The folder for another person, or order, of this name. `details` tell them apart."""
    return _respelled(name, "", _MOST_FOLDER_BYTES, details)


def safe_part(name: str) -> str:
    """A file's or folder's name as it is if that is safe, else respelled, with its suffix kept.

    Kept names may still differ by case alone: `collision_key` finds those.
    """
    if _is_safe(name, _MOST_FILE_BYTES):
        return name
    suffix = _SUFFIX.search(name)
    return _respelled(name, suffix[0] if suffix else "", _MOST_FILE_BYTES)


def collision_key(name: str) -> str:
    """Equal for names or paths that a disk may take for the same one."""
    visible = "".join(character for character in name if character not in _JOINERS)
    # Windows compares in upper case, macOS by case folding.
    folded = unicodedata.normalize("NFKD", visible).upper().casefold()
    return unicodedata.normalize("NFKC", folded)


def _is_safe(name: str, most_bytes: int) -> bool:
    return (
        name[-1:] not in ("", ".", " ")
        and all(map(_is_allowed, name))
        and collision_key(name).strip(". ") != ""
        and not _WINDOWS_DEVICE.match(name)
        and len(name.encode()) <= most_bytes
    )


def _is_allowed(character: str) -> bool:
    if character in _JOINERS:
        return True
    return character not in _FORBIDDEN and unicodedata.category(character) not in _UNPRINTABLE


def _respelled(name: str, suffix: str, most_bytes: int, details: str = "") -> str:
    digest = hashlib.sha256((name + details).encode(errors="surrogatepass")).digest()
    ending = f"~{base64.b32encode(digest)[:12].decode().lower()}{suffix}"
    composed = unicodedata.normalize("NFC", name.removesuffix(suffix))
    stem = "".join(c if _is_allowed(c) else "_" for c in composed).strip(". ") or "_"
    if _WINDOWS_DEVICE.match(stem):
        stem = f"_{stem}"
    return stem.encode()[: most_bytes - len(ending)].decode(errors="ignore") + ending
