"""Limiting the paths in other services' requests to SIPMARK_ROOTS."""

import os
import re
from collections.abc import Iterable
from urllib.parse import urlsplit

from sipmark.errors import RefusedError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.contracts import MOST_TEXT_BYTES
from sipmark.storage import places
from sipmark_scheduler.operations.mark.sources import identity

# Steps that some S3 servers resolve, and what fsspec reads as a version, a chain or a pattern.
_UNSAFE_KEY = re.compile(r"(^|/)\.{0,2}(/|$)|[?*\\\x00-\x1f]|::")
_FORM = "Give an absolute path or an s3:// URL."


class Roots:
    def __init__(self, system: System) -> None:
        try:
            self._roots = [places.locate(root) for root in system.settings.roots]
        except UsageError as error:
            raise UsageError(f"SIPMARK_ROOTS is not usable: {error.cause}", _FORM) from None
        # The key and the masters stay closed, even if a root contains them.
        self._closed = [str(system.settings.home), system.store.root]

    def folder(self, given: str) -> str:
        """The place to use for a folder: with its links resolved."""
        return self._admitted(_located(given), given)

    def file(self, given: str) -> str:
        """The place to use for a file. It keeps its own name, even if that is a link's."""
        place = _located(given)
        self._admitted(place, given)
        if places.is_remote(place):
            return place
        folder, _, name = place.rpartition("/")
        named = places.join(identity(folder or "/"), name)
        return named if self._allows(named) else identity(place)

    def _admitted(self, place: str, given: str) -> str:
        real = identity(place)
        # Resolving gives up at a loop of links, or a path too long, and leaves the rest as it is.
        resolved = len(os.fsencode(real)) <= MOST_TEXT_BYTES and identity(real) == real
        if not (resolved and self._allows(real)):
            if not self._roots:
                remedy = "Set SIPMARK_ROOTS for the scheduler."
                raise RefusedError("No folder is open to other services", remedy)
            cause = f"{given} leads outside the folders that requests may use"
            raise RefusedError(cause, "Choose a place within SIPMARK_ROOTS.")
        return real

    def _allows(self, real: str) -> bool:
        return _within(real, self._roots) and not _within(real, self._closed)


def _located(given: str) -> str:
    if places.is_remote(given):
        if _UNSAFE_KEY.search(given.removeprefix("s3://").removesuffix("/")):
            remedy = "Leave out empty steps, dots as steps, and ? * \\ ::"
            raise RefusedError(f"{given} is not a plain S3 address", remedy)
    elif not given.startswith(("/", "file:///")):
        raise RefusedError(f"{given!r} is not an absolute path", _FORM)
    elif given.startswith("file:") and any(urlsplit(given)[3:]):
        raise RefusedError(f"{given} has a query or a fragment", _FORM)
    try:
        place = places.locate(given)
        # A file URL's escapes are checked too, now that they are undone.
        return places.locate(place.encode().decode())
    except (ValueError, OSError):
        raise RefusedError(f"{given!r} is not a path", _FORM) from None


def _within(real: str, folders: Iterable[str]) -> bool:
    return any(f"{real}/".startswith(f"{identity(folder).rstrip('/')}/") for folder in folders)
