"""What an order may say. It is checked before any work starts."""

from collections.abc import Sequence

from sipmark.errors import UsageError
from sipmark.jobs.contracts import MOST_TEXT_BYTES, NUMBERS
from sipmark.methods.formats import METHODS, check_method


def check_text(**texts: str | None) -> None:
    for what, text in texts.items():
        if text is None:
            continue
        if not text.strip():
            raise UsageError(f"The {what} is empty", "Give one, or leave it out.")
        if "\0" in text or text.encode(errors="replace").decode() != text:
            raise UsageError(f"The {what} {text!r} is not valid text", "Give it in UTF-8.")
        if len(text.encode()) > MOST_TEXT_BYTES:
            cause = f"The {what} {text[:30]!r}... has more than {MOST_TEXT_BYTES} bytes"
            raise UsageError(cause, "Give a shorter one.")


def checked_number(number: int | None) -> int | None:
    if number is not None and not NUMBERS.start <= number < NUMBERS.stop:
        raise UsageError(f"The number {number} is out of range", f"Choose from 1 to {NUMBERS[-1]}.")
    return number


def checked_methods(methods: Sequence[str] | None) -> tuple[str, ...] | None:
    """The methods in their usual order, so that equal choices compare as equal."""
    if methods is None:
        return None
    named = [name.strip().lower() for name in methods if name.strip()]
    for name in named or [""]:
        check_method(name)
    return tuple(method for method in METHODS if method in named)
