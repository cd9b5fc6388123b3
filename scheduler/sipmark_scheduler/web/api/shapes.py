"""The JSON that the API takes and gives."""

from typing import Annotated, Generic, Literal, TypeVar

from fastapi import Header
from pydantic import BaseModel, ConfigDict, Field

T = TypeVar("T")

_DAY = 24 * 3600
IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="Makes it safe to send the request again."),
]


class _Taken(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Given(BaseModel):
    model_config = ConfigDict(extra="allow")  # a later release may add fields


class Order(_Taken):
    master: str = Field(pattern="^[0-9a-f]{64}$", description="The `id` that its upload gave.")
    recipient: str | None = Field(description="Who gets the copy; null for nobody in particular.")
    identifier: str | None = Field(None, description="Your own reference, such as an order's.")
    methods: list[Literal["spacing", "grid", "graph"]] | None = Field(None, min_length=1)
    break_signatures: bool = False


class LinkOrder(_Taken):
    seconds: int = Field(default=_DAY, ge=1, le=30 * _DAY, description="How long it lasts.")


class Error(_Given):
    error: str
    cause: str
    remedy: str


class Page(_Given, Generic[T]):
    items: list[T]
    next: int | None = Field(description="The `cursor` for the next page, if there is one.")


class Master(_Given):
    id: str = Field(description="The file's SHA-256.")


class Link(_Given):
    url: str
    expires_at: str


class Copy(_Given):
    source: str
    output: str | None
    recipient: str | None
    number: int | None
    methods: list[str]
    status: Literal["marked", "refused", "failed", "queued"]
    reason: str | None
    identifier: str | None
    title: str | None
    master: str | None
    sha256: str | None
    marked_at: str | None


class Match(_Given):
    number: int
    recipient: str | None
    source: str
    methods: list[str]
    false_match: float


class Trace(_Given):
    file: str
    status: Literal["traced", "inconclusive", "unmarked", "error"]
    reason: str | None
    matches: list[Match]
    report: str | None = Field(None, description="The path of the evidence, if it was asked for.")


class Check(_Given):
    """What an audit met at one copy or master."""

    status: str
    found: str
    reason: str | None


class Job(_Given):
    id: int
    kind: str
    state: Literal["queued", "running", "done"]
    result: Copy | Trace | Check | None = Field(None, description="Present once it is done.")


class Batch(_Given):
    batch: int
    kind: str
    label: str
    created_at: str
    state: Literal["open", "done", "cancelled"]
    total: int
    done: int
    counts: dict[str, int]


class Audit(_Given):
    audit: int
    label: str
    started_at: str
    ended_at: str
    copies: dict[str, int]
    masters: dict[str, int]
    found: dict[str, int]
    changes: dict[str, int]


class Finding(_Given):
    change: str
    subject: Literal["copy", "master", "found"]
    status: str
    before: str | None
    number: int | None
    recipient: str | None
    file: str | None
    reason: str | None
