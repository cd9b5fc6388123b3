"""What the user asks of marking, and allows it."""

from dataclasses import dataclass, field

from sipmark.errors import UsageError
from sipmark.methods.names import METHODS


@dataclass(frozen=True)
class MarkPolicy:
    """With no `methods`, a copy gets all that its master can carry; named ones are a must."""

    methods: tuple[str, ...] | None = None
    passwords: tuple[str, ...] = field(default=(), repr=False)
    break_signatures: bool = False

    def __post_init__(self) -> None:
        if unknown := [name for name in self.methods or () if name not in METHODS]:
            raise UsageError(
                f"There is no method {unknown[0]!r}", f"Choose from {', '.join(METHODS)}."
            )
