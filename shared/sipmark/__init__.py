"""Give every copy of a PDF an invisible number, and say whose copy a found file is.

The names here, and those that docs/python.md lists, are the public API. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from sipmark.errors import RefusedError, SipmarkError, UnavailableError, UsageError

if TYPE_CHECKING:
    from sipmark import codec, paper
    from sipmark.client import AsyncClient, Client

__all__ = [
    "AsyncClient",
    "Client",
    "RefusedError",
    "SipmarkError",
    "UnavailableError",
    "UsageError",
    "codec",
    "paper",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that a client never waits for a PDF library, nor `--help` for Redis.
    if name in ("AsyncClient", "Client"):
        return getattr(import_module("sipmark.client"), name)
    if name in ("codec", "paper"):
        return import_module(f"sipmark.{name}")
    raise AttributeError(f"module 'sipmark' has no attribute {name!r}")
