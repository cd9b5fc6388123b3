"""The methods' names and the mark format's version, for code that loads no PDF library."""

from sipmark.errors import UsageError

METHODS = ("spacing", "grid", "graph")
FORMAT_VERSION = 1


def check_method(name: str) -> None:
    if name not in METHODS:
        raise UsageError(f"There is no method {name!r}", f"Choose from {', '.join(METHODS)}.")
