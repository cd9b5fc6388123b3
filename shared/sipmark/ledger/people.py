"""Whom a copy is for: what is kept of their row in a list, and how namesakes are told apart.

Where two rows may be two people, they count as two. A spare copy does no harm, but a shared one
accuses the wrong person.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from sipmark import isbn
from sipmark.records import CopyRequest, Listing, addresses_in

_SECRET = re.compile(
    r"pass ?(word|wort|wd|phrase|code|key)|kennwort|mot de passe|contrasena|wachtwoord|losenord"
    r"|adgangskode|passord|salasana|пароль|パスワー|暗証番号|密码|密碼"
    r"|\b(pins?|pin ?code|pwd?|secrets?|senha|hasło|heslo|cvv|cvc)\b"
)
# Headings of what changes from one export of the same order to the next.
_PROGRESS = re.compile(
    r"\b(status|state of|stage|notes?|comments?|remarks?|date|time|sent|paid|delivered|shipped"
    r"|updated|modified|downloads?)\b"
)


def is_secret(heading: str) -> bool:
    """Such a column is never stored: verdicts and evidence would pass it on."""
    return bool(_SECRET.search(_words(heading)))


def without_secrets(columns: Mapping[str, str]) -> dict[str, str]:
    return {heading: value for heading, value in columns.items() if not is_secret(heading)}


def remarks_on_secrets(headings: Iterable[str]) -> list[str]:
    return [
        f"The column {heading[:60]!r} is left out, as it may hold passwords."
        for heading in headings
        if is_secret(heading)
    ]


def is_anothers(had: CopyRequest, wanted: CopyRequest) -> bool:
    """Whether a copy under the same name may be that of another person, or of another order."""
    if wanted.listing is None and not wanted.columns:
        # Whoever orders by a bare name means the person whom that name stands for.
        return wanted.identifier not in (None, had.identifier)
    listing, same_order = wanted.listing or Listing(), had.identifier == wanted.identifier
    if listing.has_close_namesake:
        return not same_order or without_secrets(had.columns) != wanted.columns
    if _share_address(had, wanted) and not listing.has_namesake:
        return wanted.identifier not in (None, had.identifier)
    return not same_order or telling_values(had) != telling_values(wanted)


def is_same_person(had: CopyRequest, wanted: CopyRequest) -> bool:
    """Of a copy under the same name. One person may have placed several orders."""
    is_listed_twice = wanted.listing and wanted.listing.has_close_namesake
    return (_share_address(had, wanted) and not is_listed_twice) or not is_anothers(had, wanted)


def telling_values(request: CopyRequest) -> list[str]:
    """What tells a row from a namesake's with the same identifier. An address outlasts the rest."""
    columns = without_secrets(request.columns)
    if not request.recipient or _addresses(request):
        return sorted(addresses_in(columns))
    if request.identifier and not isbn.normalized(request.identifier):
        columns = {name: v for name, v in columns.items() if not _PROGRESS.search(_words(name))}
    return sorted(columns.values())


def _share_address(had: CopyRequest, wanted: CopyRequest) -> bool:
    """All of them: one address in common may be an office's."""
    return bool(theirs := _addresses(had)) and theirs == _addresses(wanted)


def _addresses(request: CopyRequest) -> set[str]:
    in_name = (request.recipient or "").rpartition("<")[2].removesuffix(">")
    return addresses_in({**without_secrets(request.columns), "": in_name})


@lru_cache(maxsize=1024)
def _words(heading: str) -> str:
    """In lower case, without accents, and with a space in `user_pin` or `userPin`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", parted.casefold()))
    return " ".join(re.findall(r"[^\W\d_]+", plain))
