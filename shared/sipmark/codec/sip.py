"""A number as a self-inverting permutation (SiP), and back. Labels start at 1."""

from collections.abc import Sequence

Permutation = tuple[int, ...]


class CodecError(ValueError):
    """The value is one that no encoder takes or gives."""


def encode(number: int) -> Permutation:
    """The SiP of an n-bit number, 2n+1 labels long.

    >>> encode(4)
    (4, 7, 6, 1, 5, 3, 2)
    """
    if number < 1:
        raise CodecError(f"{number} has no permutation: numbers start at 1")
    bits = "0" * number.bit_length() + f"{number:b}1"
    ones = [place for place, bit in enumerate(bits, 1) if bit == "1"]
    zeros = [place for place, bit in enumerate(bits, 1) if bit == "0"]
    bitonic = ones + zeros[::-1]
    partner = dict(zip(bitonic, reversed(bitonic), strict=True))
    return tuple(partner[label] for label in range(1, len(bits) + 1))


def decode(sip: Sequence[int]) -> int:
    """The number whose SiP this is. Most self-inverting permutations have none."""
    require_self_inverting(sip)
    if len(sip) < 3 or len(sip) % 2 == 0:
        raise CodecError(f"no number has a permutation of length {len(sip)}")
    width = len(sip) // 2
    # The labels left of the largest are the places of the number's ones.
    ones = sip[: sip.index(len(sip))]
    number = sum(1 << (2 * width - label) for label in ones if label > width)
    if not number or encode(number) != tuple(sip):
        raise CodecError("no number has this permutation")
    return number


def require_permutation(labels: Sequence[int]) -> None:
    if sorted(labels) != list(range(1, len(labels) + 1)):
        raise CodecError(f"not a permutation of 1 to {len(labels)}")


def require_self_inverting(labels: Sequence[int]) -> None:
    require_permutation(labels)
    if any(labels[label - 1] != place for place, label in enumerate(labels, 1)):
        raise CodecError("the permutation is not its own inverse")
