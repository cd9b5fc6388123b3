"""What can go wrong, sorted by what the caller should do about it."""


class SipmarkError(Exception):
    """A failure with a cause and, where there is one, a remedy. It prints as one line."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause.rstrip('.')}. {self.remedy}".strip()


class RefusedError(SipmarkError):
    """This document or request cannot be served as it is, so trying again is of no use."""

    kind: str | None = None  # a word for programs, which a refused job keeps as `refusal`


class MarkedMasterError(RefusedError):
    """A master is, or was made from, an issued copy. The message may say which."""

    kind = "marked-master"


class WithdrawnError(RefusedError):
    """A title takes no orders, because it is withdrawn or its files were purged."""

    kind = "withdrawn"


class UsageError(SipmarkError):
    """The command, its settings or its list cannot be understood."""

    exit_code = 2


class UnavailableError(SipmarkError):
    """The ledger, broker, store or key is out of reach, which may pass."""

    exit_code = 3


class NotYetError(UnavailableError):
    """Nothing is out of reach, but a job is not done in time. Anyone may read the message."""
