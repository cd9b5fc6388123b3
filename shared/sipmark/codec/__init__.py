"""Numbers, self-inverting permutations, their graphs and keyed codes. Knows no PDF."""

from sipmark.codec import forms, rpg, sip
from sipmark.codec.sip import CodecError

__all__ = ["CodecError", "forms", "rpg", "sip"]
