"""The JSON that the API takes and gives."""

from typing import TYPE_CHECKING, Annotated, Generic, Literal, TypeVar

from fastapi import Header
from pydantic import BaseModel, ConfigDict, Field

from sipmark.methods.formats import METHODS

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]

T = TypeVar("T")

_DAY = 24 * 3600
IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="Makes it safe to send the request again."),
]


class _RequestBody(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _ResponseBody(BaseModel):
    model_config = ConfigDict(extra="allow")  # a later release may add fields


class Order(_RequestBody):
    master: str = Field(pattern="^[0-9a-f]{64}$", description="The `id` that its upload gave.")
    recipient: str | None = Field(description="Who gets the copy; null for no recipient.")
    identifier: str | None = Field(None, description="Your own reference, such as an order's.")
    methods: list[MethodName] | None = Field(None, min_length=1)
    break_signatures: bool = False


class LinkOrder(_RequestBody):
    seconds: int = Field(default=_DAY, ge=1, le=30 * _DAY, description="How long it is valid.")


class Error(_ResponseBody):
    error: str
    cause: str
    remedy: str


class Page(_ResponseBody, Generic[T]):
    items: list[T]
    next: int | None = Field(description="The `cursor` for the next page, if there is one.")


class Master(_ResponseBody):
    id: str = Field(description="The file's SHA-256.")


class Link(_ResponseBody):
    url: str
    expires_at: str


class Copy(_ResponseBody):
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


class Match(_ResponseBody):
    number: int
    recipient: str | None
    source: str
    methods: list[str]
    false_match: float


class Trace(_ResponseBody):
    file: str
    status: Literal["traced", "inconclusive", "unmarked", "error"]
    reason: str | None
    matches: list[Match]
    report: str | None = Field(None, description="The path of the evidence, if it was asked for.")


class Check(_ResponseBody):
    """What an audit found for one copy or master."""

    status: str
    found: str
    reason: str | None


class Job(_ResponseBody):
    id: int
    kind: str
    state: Literal["queued", "running", "done"]
    result: Copy | Trace | Check | None = Field(None, description="Present once it is done.")


class Batch(_ResponseBody):
    batch: int
    kind: str
    label: str
    created_at: str
    state: Literal["open", "done", "cancelled"]
    total: int
    done: int
    counts: dict[str, int]


class Audit(_ResponseBody):
    audit: int
    label: str
    started_at: str
    ended_at: str
    copies: dict[str, int]
    masters: dict[str, int]
    found: dict[str, int]
    changes: dict[str, int]


class Finding(_ResponseBody):
    change: str
    subject: Literal["copy", "master", "found"]
    status: str
    before: str | None
    number: int | None
    recipient: str | None
    file: str | None
    reason: str | None
