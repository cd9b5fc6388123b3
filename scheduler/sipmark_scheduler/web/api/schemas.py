"""The JSON that the API takes and gives."""

from typing import TYPE_CHECKING, Annotated, Generic, Literal, TypeVar

from fastapi import Header
from pydantic import BaseModel, ConfigDict, Field

from sipmark.formats import METHODS
from sipmark.ledger.links import DAY, MOST_DAYS, Terms
from sipmark.records import TRANSFERABLE, CopyRequest
from sipmark_scheduler.operations.issuing import MOST_COPIES

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]

T = TypeVar("T")

_MOST_TITLES = 1000  # each takes a few queries while other orders wait; by judgement

IdempotencyKey = Annotated[
    str | None,
    Header(min_length=1, max_length=255, description="Makes it safe to send the request again."),
]


class _RequestBody(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _ResponseBody(BaseModel):
    model_config = ConfigDict(extra="allow")  # a later release may add fields


class LinkOrder(_RequestBody):
    seconds: int = Field(default=DAY, ge=1, le=MOST_DAYS * DAY, description="How long it is valid.")
    downloads: int | None = Field(default=None, ge=1, le=10**6, description="How often at most.")

    def terms(self) -> Terms:
        return Terms(self.seconds, self.downloads)


class CopyOptions(_RequestBody):
    methods: list[MethodName] | None = Field(None, min_length=1)
    break_signatures: bool = False
    keep_images: bool = Field(False, description="Leave the pixels of its images as they are.")
    stamp: str | None = Field(None, description="A visible line, such as `For {recipient}`.")
    stamp_pages: str | None = Field(None, description="`all`, `first`, `last`, or like `1-3,7`.")
    stamp_style: Literal["margin", "diagonal"] | None = Field(
        None, description="`margin` by default. `diagonal` is large and faint, across the page."
    )


class Order(CopyOptions):
    master: str = Field(description="The `id` that its upload gave, or its title's `identifier`.")
    recipient: str | None = Field(description="Who gets the copy; null for no recipient.")
    identifier: str | None = Field(None, description="Your own reference, such as an order's.")
    columns: dict[str, str] = Field({}, description="More about the recipient, by heading.")
    link: LinkOrder | None = Field(None, description="The terms of the job's `url`.")


class Recipient(_RequestBody):
    recipient: str
    identifier: str | None = Field(None, description="Your own reference, such as an order's.")
    columns: dict[str, str] = Field({}, description="More about the recipient, by heading.")


class BatchOrder(CopyOptions):
    titles: list[str] = Field(
        min_length=1, max_length=_MOST_TITLES, description="Each as the `master` of an order."
    )
    recipients: list[str | Recipient] = Field(
        min_length=1, max_length=MOST_COPIES, description="Each entry gets copies of its own."
    )

    def copy_requests(self) -> list[CopyRequest]:
        options = self.model_dump(exclude={"titles", "recipients"})
        people = ({"recipient": r} if isinstance(r, str) else vars(r) for r in self.recipients)
        return [CopyRequest(**options | person) for person in people]


class TitleChange(_RequestBody):
    title: str = ""
    identifier: str | None = Field(None, description="Such as an ISBN; null for none.")
    withdrawn: bool = Field(False, description="It takes no orders. Its copies still trace.")


class EditionMove(_RequestBody):
    title: str = Field(description="The title's `identifier`, or the `id` of any of its editions.")


class CopyChange(_RequestBody):
    retired: bool = Field(description="Audits pass over a retired copy. It still traces.")


class CaseChange(_RequestBody):
    status: Literal["open", "reported", "closed"] | None = None
    found_at: str | None = Field(None, description="Where it was found.")
    note: str | None = Field(None, description="Is added to the history.")


class Error(_ResponseBody):
    error: str
    cause: str
    remedy: str


class Page(_ResponseBody, Generic[T]):
    items: list[T]
    next: int | None = Field(description="The `cursor` for the next page, if there is one.")


class Master(_ResponseBody):
    id: str = Field(description="The file's SHA-256.")
    title: str | None
    identifier: str | None
    first_edition: str = Field(description="The same for all editions of a title.")
    source: str
    pages: int | None
    size: int
    created_at: str
    status: Literal["ready", "preparing", "refused", "failed", "unprepared"]
    reason: str | None
    copies: int = Field(description="Without the scope `read`, only the token's own.")
    leaks: int | None = Field(description="Null without the scope `read`.")
    withdrawn: bool
    purged: bool
    stored_bytes: int | None = Field(description="About what it takes in the store; likewise.")


class Losses(_ResponseBody):
    """What a purge of a title would take away."""

    title: str
    editions: int
    copies: int = Field(description="They would no longer trace.")
    recipients: int
    stored_copies: int = Field(description="They could no longer be downloaded.")
    stored_bytes: int


class Title(Master):
    """Its current edition, with the copies and leaks of all."""

    editions: list[Master]


class LinkState(_ResponseBody):
    id: int
    status: Literal["valid", "expired", "used up", "revoked"]
    expires_at: str
    downloads: int | None = Field(description="Its cap.")
    used: float = Field(description="In whole files.")


class Link(LinkState):
    url: str


class Download(_ResponseBody):
    at: str
    by: str | None = Field(description="The token that fetched it, or that made the link.")
    kind: Literal["file", "zip", "link"]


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
    columns: dict[str, str]
    stamp: str | None
    retired: bool
    purged: bool


class Match(_ResponseBody):
    number: int
    recipient: str | None
    source: str
    methods: list[str]
    false_match: float
    transferable: bool = Field(default=False, description=f"If true: {TRANSFERABLE}")
    pages: list[int] = []
    columns: dict[str, str] = {}


class Lead(_ResponseBody):
    """A mark that was found and set aside. It names nobody."""

    number: int
    reason: str


class ShownTitle(_ResponseBody):
    """A title that the file shows, whether or not anybody is named."""

    title: str
    identifier: str | None
    master: str
    pages: list[int]
    found_as: Literal["copy", "master", "unmarked", "unclear"]


class Trace(_ResponseBody):
    file: str
    status: Literal["traced", "inconclusive", "unmarked", "error"]
    reason: str | None
    matches: list[Match]
    titles: list[ShownTitle] = []
    pages: int = 0
    pages_examined: int = 0
    unread: list[str] = Field([], description="The files, and files within, that were not read.")
    leads: list[Lead] = []
    report: str | None = Field(None, description="The route of the report, if it was asked for.")
    evidence: str | None = Field(None, description="That of the archive, if a copy is named too.")


class Check(_ResponseBody):
    """What an audit found for one copy or master."""

    status: str
    found: str
    reason: str | None


class Preparation(_ResponseBody):
    master: str
    status: Literal["ready", "refused", "failed", "purged"]
    reason: str | None


class Job(_ResponseBody):
    id: int
    kind: str
    state: Literal["queued", "running", "done"]
    result: Copy | Trace | Check | Preparation | None = Field(None, description="Once it is done.")
    url: str | None = Field(
        None, description="A marked copy's link, for the token that ordered it."
    )


class CaseEntry(_ResponseBody):
    """A note, a change of status, or a trace with its verdict."""

    at: str
    by: str | None
    note: str | None
    status: str | None
    job: int | None
    verdict: str | None


class Case(_ResponseBody):
    id: int
    found_at: str | None
    status: Literal["open", "reported", "closed"]
    created_at: str
    job: Job = Field(description="Its latest trace.")
    history: list[CaseEntry]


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
    strangers: int = Field(0, description="The found files that show no title or mark of yours.")
    changes: dict[str, int]
    checkpoint: str | None


class Finding(_ResponseBody):
    change: str
    subject: Literal["copy", "master", "found"]
    status: str
    before: str | None
    number: int | None
    recipient: str | None
    file: str | None
    reason: str | None
    case: int | None = Field(None, description="That of a found file of yours.")
