"""What the user asks of marking, and allows it."""

from dataclasses import dataclass, field

from sipmark.methods.formats import check_method


@dataclass(frozen=True)
class MarkPolicy:
    """With no `methods`, a copy gets all that its master can carry; named ones are a must."""

    methods: tuple[str, ...] | None = None
    passwords: tuple[str, ...] = field(default=(), repr=False)
    break_signatures: bool = False

    def __post_init__(self) -> None:
        for name in self.methods or ():
            check_method(name)
