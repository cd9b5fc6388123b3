"""Which copies of a batch would be refused, found before any is ordered."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.ledger import masters, titles
from sipmark.ledger.masters import Standing
from sipmark.ledger.orders import stamp_line
from sipmark.ledger.titles import Edition
from sipmark.records import CopyRequest, Status
from sipmark.stamping.wording import chosen_pages
from sipmark_scheduler.operations.plan import chunks

_SECONDS = 30  # to open one master; a person is waiting at the form


@dataclass(frozen=True)
class Refusal:
    """Copies of one title that would be refused for one reason."""

    edition: Edition
    reason: str
    requests: list[CopyRequest]


@dataclass(frozen=True)
class Forecast:
    refusals: list[Refusal]
    first_made: tuple[Edition, CopyRequest] | None  # None if all would be refused

    @property
    def refused(self) -> int:
        return sum(len(refusal.requests) for refusal in self.refusals)


def forecast(system: System, chosen: Sequence[Edition], wanted: Sequence[CopyRequest]) -> Forecast:
    """The requests are checked, and differ only in their recipients."""
    standings: dict[str, Standing] = {}
    doubtful = {each.id for each in chosen if _may_be_signed(each)}
    for hashes in chunks(each.id for each in chosen):
        with system.ledger.read() as db:
            standings |= masters.standings(db, hashes)
            doubtful |= titles.ever_broke_signatures(db, hashes)
    of_files = dict(_refusals_of_files(system, sorted(doubtful), wanted[0]))
    refusals, first_made, of_line = [], None, cache(_refusal_of_line)
    for edition in chosen:
        by_reason = defaultdict(list)
        of_title = of_files.get(edition.id) or _refusal_of_pages(wanted[0], edition.pages)
        for request in wanted:
            try:
                reason = of_title or of_line(
                    stamp_line(request, standings[edition.id].placeholders)
                )
            except UsageError as error:
                reason = str(error)
            if reason:
                by_reason[reason].append(request)
            else:
                first_made = first_made or (edition, request)
        refusals += [Refusal(edition, *each) for each in by_reason.items()]
    return Forecast(refusals, first_made)


def _may_be_signed(edition: Edition) -> bool:
    """Preparing an upload leaves a remark if it is. The file itself has the last word."""
    return edition.status != Status.READY or "signed" in (edition.reason or "")


def _refusals_of_files(
    system: System, hashes: list[str], request: CopyRequest
) -> Iterator[tuple[str, str | None]]:
    files = [system.store.file(system.store.master(sha256)) for sha256 in hashes]
    settings = system.settings.with_passwords_read()
    look = partial(_refusal_of_file, request, settings)
    found = run_each(look, files, settings, seconds=_SECONDS, may_fork=False)
    for sha256, outcome in zip(hashes, found, strict=True):
        if not isinstance(outcome, Failure):
            yield sha256, outcome
        elif outcome.refusal and not outcome.over_limits:  # a worker has more time
            yield sha256, str(outcome.refusal)


def _refusal_of_file(request: CopyRequest, settings: Settings, master: Path) -> str | None:
    from sipmark.pdf.open.opening import is_signed, open_pdf, signed_refusal

    with open_pdf(master, settings.passwords()) as (pdf, _):
        if is_signed(pdf) and not request.break_signatures:
            return str(signed_refusal())
        return _refusal_of_pages(request, len(pdf.pages))


def _refusal_of_pages(request: CopyRequest, pages: int | None) -> str | None:
    try:
        if request.stamp_pages and pages:
            chosen_pages(request.stamp_pages, pages)
    except RefusedError as error:
        return str(error)
    return None


def _refusal_of_line(line: str | None) -> str | None:
    if line is None:
        return None
    from sipmark.stamping.line import typeset

    try:
        typeset(line)
    except RefusedError as error:
        return str(error)
    return None
