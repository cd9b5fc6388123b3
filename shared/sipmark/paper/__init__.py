"""The paper's three algorithms for one number: no key, no ledger, read from the file alone.

Anyone can read or forge such a mark, so it is no evidence against a person.
"""

from sipmark.paper.plain import PlainMark, embed, extract

__all__ = ["PlainMark", "embed", "extract"]
