"""Revision 0004 imports from here, and a released migration is never edited."""

from sipmark.ledger.values import unaccented

__all__ = ["unaccented"]
