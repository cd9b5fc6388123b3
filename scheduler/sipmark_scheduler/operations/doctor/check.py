"""What a check gives."""

from typing import Literal, NamedTuple


class Verdict(NamedTuple):
    """A warning needs a look, but work can go on. A check may also raise a SipmarkError."""

    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    remedy: str | None = None


def ok(detail: str) -> Verdict:
    return Verdict("ok", detail)


def warning(detail: str, remedy: str) -> Verdict:
    return Verdict("warning", detail, remedy)


def failed(detail: str, remedy: str) -> Verdict:
    return Verdict("failed", detail, remedy)
