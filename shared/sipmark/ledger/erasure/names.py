"""Finding a person's name in text, without taking somebody else's for it."""

import re
from collections.abc import Iterable
from typing import Any

from sipmark.ledger.values import spellings
from sipmark.storage.safe_names import recipient_folder

GONE = "[forgotten]"

# Letters and digits of scripts with spaces between words. In others a name may start anywhere.
_WORD = "[0-9A-Za-z\u00c0-\u0dff\u1e00-\u1fff]"
# The fields of requests and results that people's words get into. Others are sipmark's own.
_FREE_TEXT = frozenset(
    {"key", "name", "file", "files", "source", "output", "title", "reason", "label"}
)
_PERSONAL: dict[str, Any] = {"columns": {}} | dict.fromkeys(
    ("recipient", "identifier", "output", "stamp")
)


class Name:
    """Whole words in any case, so `ann` is in `for-Ann.csv` but not in `Anna`.

    Where one of the `others` holds it, as `Ann Lee` does, it is that person who is meant. The
    path of the `store`, and its folders of hashes, mean nobody.
    """

    def __init__(self, recipient: str, others: Iterable[str] = (), store: str = "") -> None:
        self.forms = spellings(recipient)
        own = _any_of(map(_as_in_file_names, _with_folders(self.forms)))
        self._own = re.compile(own, re.IGNORECASE)
        longer_names = [
            name for name in others if name not in self.forms and self._own.search(name)
        ]
        spared = _any_of(map(re.escape, _with_folders(longer_names))) if longer_names else "(?!)"
        if store:
            spared += f"|{re.escape(store.rstrip('/'))}/(?:(?:found|copies)/[0-9a-f]{{2}}/)?"
        self._either = re.compile(f"(?P<spared>{spared})|(?i:{own})")

    def is_in(self, value: Any) -> bool:
        """Whether text, or any text within JSON, mentions the person."""
        if isinstance(value, str):
            return bool(self._own.search(value)) and self.without(value) != value
        if isinstance(value, dict):
            return any(map(self.is_in, value.values()))
        return isinstance(value, list) and any(map(self.is_in, value))

    def without(self, text: str) -> str:
        return self._either.sub(lambda found: found["spared"] or GONE, text)

    def without_in_json(self, value: Any, field: str = "") -> Any:
        if isinstance(value, str):
            return self.without(value) if field in _FREE_TEXT else value
        if isinstance(value, list):
            return [self.without_in_json(item, field) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(recipient := value.get("recipient"), str):
            if recipient not in self.forms:
                return value  # the record of another's copy has to stay true
            value = value | {name: empty for name, empty in _PERSONAL.items() if name in value}
        return {name: self.without_in_json(item, name) for name, item in value.items()}


def _with_folders(names: Iterable[str]) -> list[str]:
    """Longest first, so that a recipient's folder goes with its digest."""
    texts = {text for name in names for text in (name, recipient_folder(name))}
    return sorted(texts, key=len, reverse=True)


def _as_in_file_names(text: str) -> str:
    """A pattern that allows for what becomes of blanks and signs there."""
    return "".join(
        re.escape(c) if c.isalnum() else "[ _.+-]" if c == " " else f"[{re.escape(c)}_]"
        for c in text
    )


def _any_of(patterns: Iterable[str]) -> str:
    return f"(?<!{_WORD})(?:{'|'.join(patterns)})(?!{_WORD})"
