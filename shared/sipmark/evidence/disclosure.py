"""Disclosing one copy's marks without the key.

Marks are made from keyed bytes, each drawn for a purpose and a value. Evidence holds the draws that
one copy needs. They are outputs of a keyed hash, so they say nothing of the key or of other draws.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress

from sipmark.codec.frames import tagged_frames
from sipmark.codec.key import KEY_BYTES, Key
from sipmark.evidence.seals import marks_digest
from sipmark.records import Json
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import IssuedCopy

Draws = dict[tuple[str, int], bytes]
_SEED = "seed"  # a copy's seed is listed among the draws


class _StandIn(Key):
    """Codes are cached by their key, so each stand-in equals only itself."""

    _draws: Draws

    def __init__(self, secret: bytes, draws: Draws) -> None:
        super().__init__(secret)
        object.__setattr__(self, "_draws", draws)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)


class _RecordingKey(_StandIn):
    def draw(self, purpose: str, value: int, length: int) -> bytes:
        drawn = super().draw(purpose, value, length)
        # A shorter draw is the start of a longer one.
        self._draws[purpose, value] = max(drawn, self._draws.get((purpose, value), b""), key=len)
        return drawn

    def seeds(self, numbers: Sequence[int]) -> bytes:
        (number,) = numbers
        return self._draws.setdefault((_SEED, number), super().seeds(numbers))


class DisclosedKey(_StandIn):
    """It gives the disclosed draws. Any other is unrelated to the real key's."""

    def __init__(self, disclosed: Sequence[Json]) -> None:
        draws = {(d["purpose"], int(d["value"])): bytes.fromhex(d["bytes"]) for d in disclosed}
        super().__init__(hashlib.shake_256(b"".join(draws.values())).digest(KEY_BYTES), draws)

    def draw(self, purpose: str, value: int, length: int) -> bytes:
        known = self._draws.get((purpose, value), b"")
        return known[:length] if len(known) >= length else super().draw(purpose, value, length)

    def seeds(self, numbers: Sequence[int]) -> bytes:
        seeds = bytearray(super().seeds(numbers))
        for (purpose, number), seed in self._draws.items():
            if purpose == _SEED and number in numbers:
                at = KEY_BYTES * numbers.index(number)
                seeds[at : at + KEY_BYTES] = seed
        return bytes(seeds)


def disclose(key: Key, copy: IssuedCopy, layout: Layout) -> list[Json]:
    draws: Draws = {}
    recorder = _RecordingKey(key.secret, draws)
    recorder.draw("id", 0, 8)
    marks_digest(recorder, copy.master, copy.number)
    tagged_frames(recorder, copy.number)
    for method in copy.format.methods.values():
        with suppress(NotImplementedError):  # a method that only has a tag
            method.code(recorder, copy.master, layout).marks(copy.number)
    return [
        {"purpose": purpose, "value": str(value), "bytes": drawn.hex()}
        for (purpose, value), drawn in draws.items()
    ]
