"""Copies that a token orders, singly or for a list. They are made in the store."""

from collections.abc import Sequence
from dataclasses import replace

from sipmark.app.system import System
from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.kinds import Priority, Status
from sipmark.ledger import copies as retention
from sipmark.ledger import links, masters, orders, titles
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.database import Connection
from sipmark.ledger.queue import batches, results
from sipmark.ledger.titles import Edition
from sipmark.ledger.tokens import OPERATOR, Caller
from sipmark_scheduler.operations import stamps
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.orders import CopyRequest, check_text, checked_methods, order_of
from sipmark_scheduler.operations.views import title_name

MOST_COPIES = 10_000  # of one batch, which is recorded whole or not at all
_CHUNK = 500


def order_copy(
    service: Service,
    master: str,
    wanted: CopyRequest,
    *,
    caller: Caller = OPERATOR,
    key: str | None = None,
    break_signatures: bool = False,
    link: links.Terms | None = None,
) -> int:
    """Order a new copy of a master, named by its id or its title's identifier. Gives the job."""
    check_text(recipient=wanted.recipient, identifier=wanted.identifier, key=key, master=master)
    for heading, value in wanted.columns.items():
        check_text(heading=heading, **{"column's value": value.strip() or None})
    wanted = stamps.checked(replace(wanted, methods=checked_methods(wanted.methods)))
    request: list[object] = ["copy", master, wanted.recipient, wanted.methods, wanted.identifier]
    request += [break_signatures, *wanted.later_options(), *([vars(link)] if link else [])]

    def add(db: Connection) -> int:
        recorder = _Recorder(service.system, db, caller, break_signatures)
        [job] = recorder.record(master, [wanted], Priority.ORDER)
        if (report := results.of_job(db, job)) and (number := report.result_as(CopyRecord).number):
            links.add(db, [number], caller.id, link or links.Terms(), of_order=True)
        return job

    return service.record_once(key, request, add)


def is_issuable(master: Edition) -> bool:
    return master.status not in (Status.REFUSED, Status.FAILED)


def check_batch(chosen: Sequence[Edition], recipients: int) -> None:
    if not chosen:
        raise UsageError("No title is chosen", "Tick at least one.")
    if (copies := len(chosen) * recipients) > MOST_COPIES:
        cause = f"That is {copies:,} copies, and the limit is {MOST_COPIES:,} at once"
        raise UsageError(cause, "Split the list, or use `sipmark mark`.")
    if unready := next((master for master in chosen if not is_issuable(master)), None):
        raise RefusedError(f"{title_name(unready)} is not ready", "See why under Titles.")


def issue(
    service: Service,
    chosen: Sequence[Edition],
    wanted: Sequence[CopyRequest],
    *,
    caller: Caller,
    key: str,
    break_signatures: bool,
) -> int:
    """A batch with each checked request's copy of each master. The same key gives the same."""
    check_batch(chosen, len(wanted))
    others = f" and {len(chosen) - 1} more" if chosen[1:] else ""
    people = "1 recipient" if len(wanted) == 1 else f"{len(wanted):,} recipients"
    label = f"{title_name(chosen[0])}{others}, for {people}"
    with service.system.ledger.write(alone="orders") as db:
        if batch := batches.with_key(db, key):
            return batch
        batch = batches.start(db, "mark", label, key=key, token_id=caller.id)
        recorder = _Recorder(service.system, db, caller, break_signatures, batch)
        for master in chosen:
            for start in range(0, len(wanted), _CHUNK):
                recorder.record(master.id, wanted[start : start + _CHUNK], Priority.CATALOGUE)
    service.announce()
    return batch


class _Recorder:
    def __init__(
        self,
        system: System,
        db: Connection,
        caller: Caller,
        break_signatures: bool,
        batch: int | None = None,
    ) -> None:
        self._system, self._db, self._caller = system, db, caller
        self._break_signatures, self._batch = break_signatures, batch

    def record(self, master: str, wanted: Sequence[CopyRequest], priority: Priority) -> list[int]:
        db = self._db
        sha256 = titles.to_order(db, self._caller, master)
        if sha256 is None or (stored := masters.find(db, sha256)) is None:
            raise RefusedError("There is no such master", "Upload it first.")
        # The file of a refused upload is gone, so its orders get its refusal.
        refused = masters.refusal(db, sha256)
        usable, refusal = (None, refused.reason) if refused else (stored, None)
        plain = (
            order_of(each, stored.source, usable, self._system.store.new_copy_place())
            for each in wanted
        )
        placed = [
            replace(o, break_signatures=self._break_signatures, refusal=refusal) for o in plain
        ]
        jobs = orders.record(db, self._system.keyring, placed, priority, self._batch)
        if refused:
            masters.set_refusal(db, jobs, refused.result)
        retention.assign(db, jobs, self._caller.id, kept=self._system.settings.keep_days != 0)
        return jobs
