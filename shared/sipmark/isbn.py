"""ISBNs: one spelling for all the ways to write a book's, and their check digits."""

import re

_NOT_DIGITS = re.compile(r"^\s*(urn:)?e?-?isbn(-?1[03]\b)?:?|[\s\u2010-\u2015\u2212-]", re.I)


def normalized(identifier: str | None) -> str | None:
    """The 13 digits, or None for another kind of identifier.

    An ISBN-10 with a wrong check digit keeps its ten, as it may be another book's with a slip.
    The ledger stores this form, so changing it takes a migration.
    """
    bare = _NOT_DIGITS.sub("", identifier or "").upper()
    if not re.fullmatch(r"[0-9]{9}[0-9X]|[0-9]{13}", bare):
        return None
    if len(bare) == 13 or bare[-1] != _check_digit(bare[:-1]):
        return bare
    return (body := f"978{bare[:9]}") + _check_digit(body)


def is_valid(identifier: str) -> bool:
    digits = normalized(identifier) or ""
    return len(digits) == 13 and digits[:3] in ("978", "979") and not remark_on(digits)


def remark_on(identifier: str | None) -> str | None:
    """What to tell a user whose ISBN has a wrong check digit."""
    digits = normalized(identifier)
    if digits is None or digits[-1] == _check_digit(digits[:-1]):
        return None
    return f"The ISBN {identifier} has a wrong check digit, so one of its digits may be mistyped."


def _check_digit(body: str) -> str:
    """For the first 9 or 12 digits."""
    if len(body) == 9:
        return "0123456789X"[sum(at * int(digit) for at, digit in enumerate(body, 1)) % 11]
    return str(-sum(int(digit) * (3 if at % 2 else 1) for at, digit in enumerate(body)) % 10)
