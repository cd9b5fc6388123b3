"""What a stamp says and where: its placeholders, its choice of pages, and its style."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import date

from sipmark.errors import RefusedError, UsageError

ALL_PAGES = "all"
MARGIN, DIAGONAL = "margin", "diagonal"
# What stands between these two is ordered by itself, and leaves the order of the rest alone.
ISOLATE, ISOLATE_END = "\u2068", "\u2069"

_PART = re.compile(r"(?P<escaped>\{\{|\}\})|\{(?P<name>[^{}]*)\}|[{}]")
_RANGE = re.compile(r"([1-9][0-9]{0,6})(?:-([1-9][0-9]{0,6}))?")
_MOST_RANGES = 50  # bounds what an order can ask, and is more than anyone types
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def placeholder(heading: str) -> str:
    """One spelling for `Order ID`, `order_id` and `order-id`, and for `E-mail` and `email`."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\s_-]+", "", folded)


def placeholders_in(stamp: str, what: str = "stamp") -> set[str]:
    return {placeholder(part["name"]) for part in _parts(stamp, what) if part["name"] is not None}


def renamed(stamp: str, names: Mapping[str, str]) -> str:
    """The stamp with some placeholders, given by their headings, under other names."""
    new = {placeholder(heading): f"{{{name}}}" for heading, name in names.items()}
    return _PART.sub(lambda part: new.get(placeholder(part["name"] or "{"), part[0]), stamp)


def expanded(
    stamp: str,
    recipient: str | None,
    identifier: str | None,
    columns: Mapping[str, str],
    day: date,
    what: str = "stamp",
) -> str:
    """The line as it is shown. It is made in one pass, so a value's own braces stay as they are.

    `what` is what errors call the text, as file names and e-mails have these placeholders too.
    """
    own = {"recipient": recipient, "identifier": identifier, "date": day.isoformat()}
    values = {placeholder(name): value for name, value in {**columns, **own}.items() if value}
    for part in _parts(_plain(stamp), what):
        if part["name"] is not None and placeholder(part["name"]) not in values:
            known = ", ".join(f"{{{name}}}" for name, value in {**own, **columns}.items() if value)
            whose = f"the copy for {recipient!r}" if recipient else "this copy"
            cause = f"The {what} has {part[0][:60]}, but {whose} has no such value"
            raise UsageError(cause, f"Give it one, or choose from {known}.")

    def filled(before: str = "", after: str = "") -> str:
        def value(part: re.Match[str]) -> str:
            if part["escaped"]:
                return part[0][0]
            return before + _plain(values[placeholder(part["name"] or "")]) + after

        return _PART.sub(value, _plain(stamp))

    # Otherwise an Arabic name would draw the date after it into its own direction.
    return filled(ISOLATE, ISOLATE_END) if has_right_to_left(line := filled()) else line


def has_right_to_left(text: str) -> bool:
    return any(unicodedata.bidirectional(character) in ("R", "AL") for character in text)


def _plain(text: str) -> str:
    """On one line, and with no character that would reorder the text around it."""
    return unicodedata.normalize("NFC", _CONTROLS.sub("", " ".join(text.split())))


def _parts(stamp: str, what: str) -> Iterator[re.Match[str]]:
    for part in _PART.finditer(stamp):
        if not part["escaped"] and part["name"] is None:
            cause = f"The {what} has a {part[0]} that belongs to no placeholder"
            raise UsageError(cause, f"Write {part[0] * 2} to show the brace itself.")
        yield part


def checked_style(style: str | None) -> str | None:
    """None for the margin, so that an order which names it equals one which does not."""
    plain = MARGIN if style is None else style.strip().lower()
    if plain not in (MARGIN, DIAGONAL):
        raise UsageError(f"There is no stamp style {plain[:60]!r}", f"Give {MARGIN} or {DIAGONAL}.")
    return None if plain == MARGIN else plain


def checked_pages(choice: str) -> str:
    """A choice of pages in one spelling: `all`, or `first`, `last` and ranges with commas."""
    plain = re.sub(r"\s*([,-])\s*", r"\1", choice.strip().lower().replace("–", "-"))
    parts = list(dict.fromkeys(plain.split(",")))
    if parts != [ALL_PAGES] and (len(parts) > _MOST_RANGES or not all(map(_is_range, parts))):
        cause = f"The stamp's pages {choice[:60]!r} cannot be understood"
        raise UsageError(cause, "Give all, first, last, or page numbers such as 1-3,7.")
    return ",".join(parts)


def _is_range(part: str) -> bool:
    ends = _RANGE.fullmatch(part)
    return int(ends[1]) <= int(ends[2] or ends[1]) if ends else part in ("first", "last")


def chosen_pages(choice: str, count: int) -> list[int]:
    """From 0. One choice serves a whole catalogue, so pages past the end are passed over."""
    named = {ALL_PAGES: f"1-{count}", "first": "1", "last": str(count)}
    pages: set[int] = set()
    for part in choice.split(","):
        first, _, last = named.get(part, part).partition("-")
        pages.update(range(int(first) - 1, min(int(last or first), count)))
    if not pages:
        cause = f"The stamp is for pages {choice}, but the document ends at page {count}"
        raise RefusedError(cause, "Choose other pages for the stamp.")
    return sorted(pages)
