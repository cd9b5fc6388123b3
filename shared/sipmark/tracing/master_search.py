"""The former name of `inherited.search`."""

from sipmark.tracing.inherited.search import search_master

__all__ = ["search_master"]
