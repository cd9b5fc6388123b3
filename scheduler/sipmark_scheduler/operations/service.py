"""Single jobs and batches, as commands, routes and streams ask for them."""

import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import BinaryIO

from sipmark.errors import RefusedError, UsageError
from sipmark.installation.system import System
from sipmark.jobs.broker import Broker
from sipmark.jobs.contracts import Json, Priority
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.provenance import masters, orders, search
from sipmark.ledger.provenance.masters import StoredMaster
from sipmark.ledger.queue import batches, requests, results
from sipmark.ledger.queue.results import JobReport
from sipmark.ledger.values import storable
from sipmark.storage import places
from sipmark.storage.safe_names import safe_part
from sipmark_scheduler.operations.mark import stamps
from sipmark_scheduler.operations.mark.order_validation import (
    check_text,
    checked_methods,
    checked_number,
)
from sipmark_scheduler.operations.mark.orders import (
    CopyRequest,
    order_of,
    orders_for,
    output_folder,
)
from sipmark_scheduler.operations.mark.sources import Source

_MOST_MASTERS = 10  # that one name may match

_LATEST = 20
_MOST_PROBLEMS = 100


class Service:
    """Each request is in the ledger when its method returns, whether or not Redis is up.

    A request that cannot be understood raises UsageError. One with a `key` that was seen before
    gets the first one's job, or `requests.KeyConflictError` if it asks for something else.
    """

    def __init__(self, system: System, broker: Broker | None = None) -> None:
        self.system = system
        self._broker = broker

    def add_master(self, content: BinaryIO, name: str) -> str:
        """Keep a master, and give the SHA-256 that names it. Its first order finds any fault."""
        sha256, size = self.system.store.add_master(content)
        with self.system.ledger.write(alone="orders") as db:
            masters.record(db, [StoredMaster(sha256, size, storable(name)[:500])])
        return sha256

    def order_copy(
        self,
        master: str,
        recipient: str | None,
        *,
        key: str | None = None,
        methods: Sequence[str] | None = None,
        identifier: str | None = None,
        break_signatures: bool = False,
        columns: Mapping[str, str] | None = None,
        keep_images: bool = False,
        stamp: str | None = None,
        stamp_pages: str | None = None,
    ) -> int:
        """Order a new copy of a stored master, to be kept in the store. Gives the job's id."""
        check_text(recipient=recipient, identifier=identifier, key=key)
        chosen = checked_methods(methods)
        options = dict(columns or {}), keep_images, stamp, stamp_pages
        wanted = stamps.checked(CopyRequest(recipient, None, chosen, identifier, *options))
        with self.system.ledger.read() as db:
            if (stored := masters.find(db, master)) is None:
                raise RefusedError("There is no such master", "Upload it first.")
        name = secrets.token_hex(16)
        output = self.system.store.place("copies", name[:2], f"{name}.pdf")
        order = order_of(wanted, stored.source, stored, output)
        order = replace(order, break_signatures=break_signatures)
        request: list[object] = ["copy", master, recipient, chosen, identifier, break_signatures]
        request += wanted.later_options()
        return self._record_once(
            key,
            request,
            lambda db: orders.record(db, self.system.keyring, [order], Priority.ORDER)[0],
        )

    def mark_file(
        self,
        source: str,
        out: str,
        recipient: str | None = None,
        *,
        key: str | None = None,
        number: int | None = None,
        methods: Sequence[str] | None = None,
        identifier: str | None = None,
        break_signatures: bool = False,
        keep_images: bool = False,
        stamp: str | None = None,
        stamp_pages: str | None = None,
    ) -> int:
        """Order what `sipmark mark SOURCE --out OUT` would, for one file. Gives the job's id."""
        check_text(recipient=recipient, identifier=identifier, key=key)
        asked: Json = {
            "recipient": recipient,
            "number": checked_number(number),
            "methods": checked_methods(methods),
            "identifier": identifier,
        }
        copy_request = stamps.checked(
            CopyRequest(**asked, keep_images=keep_images, stamp=stamp, stamp_pages=stamp_pages)
        )
        request = ["mark", source, out, asked, break_signatures, *copy_request.later_options()]
        with self.system.ledger.read() as db:
            if job := requests.job_with_key(db, key, request):
                return job
        file = Source(places.locate(source), (places.name(places.locate(source)),))
        folder = output_folder(out)
        [order] = orders_for(self.system.store, file, [copy_request], folder, break_signatures)
        return self._record_once(
            key,
            request,
            lambda db: orders.record(db, self.system.keyring, [order], Priority.ORDER)[0],
        )

    def trace(
        self,
        files: Sequence[str],
        *,
        name: str | None = None,
        masters: Collection[str] | None = None,
        report: bool = False,
        key: str | None = None,
    ) -> int:
        """Order an extract job for the files at these places, as one leak. Gives the job's id.

        `name` is what the result calls the file. With `report`, the result's "report" is the
        place of the evidence in the store.
        """
        check_text(key=key)
        located = [places.locate(file) for file in files]
        request = requests.extract_request(located, name or located[0], masters, report=report)
        return self._record_once(key, request, lambda db: requests.add_extract(db, request))

    def trace_uploads(
        self, files: Sequence[tuple[str, BinaryIO]], source: str | None, *, report: bool, key: str
    ) -> int:
        """Store these named files, and order their trace. `source` is part of a master's name."""
        chosen = self._masters_called(source) if source else None
        # Each keeps its name below its hash, so that a reason or a report can say which it means.
        kept = [self.system.store.add("found", file, f"/{safe_part(name)}") for name, file in files]
        names = ", ".join(name for name, _ in files)
        return self.trace(kept, name=names, masters=chosen, report=report, key=key)

    def job(self, job: int) -> JobReport | None:
        with self.system.ledger.read() as db:
            return results.of_job(db, job)

    def hold(self, batch: int, seconds: float) -> None:
        with self.system.ledger.write() as db:
            batches.hold(db, batch, seconds)

    def announce(self) -> None:
        """Wake the dispatchers. Without this they find new jobs within half a second."""
        if self._broker:
            self._broker.announce()

    def _record_once(
        self, key: str | None, request: object, add: Callable[[Connection], int]
    ) -> int:
        with self.system.ledger.write(alone="orders") as db:
            if job := requests.job_with_key(db, key, request):
                return job
            requests.set_key(db, job := add(db), key, request)
        self.announce()
        return job

    def _masters_called(self, source: str) -> list[str]:
        with self.system.ledger.read() as db:
            found = search.masters_called(db, source, _MOST_MASTERS + 1)
        if not found:
            cause = f"No master is called {source[:80]}"
            raise UsageError(cause, "Give part of its title or name.")
        if len(found) > _MOST_MASTERS:
            raise UsageError(f"Over {_MOST_MASTERS} masters match", "Give more of the title.")
        return found


def overview(ledger: Ledger, batch: int | None) -> tuple[list[Json], dict[str, int]]:
    """The latest batches, or one with its problems; and the counts of all open jobs."""
    with ledger.read() as db:
        if batch is None:
            return batches.recent(db, _LATEST), batches.open_jobs(db)
        summary = batches.summary(db, batch)
        problems = [job.result for job in results.problems(db, batch, _MOST_PROBLEMS)]
        return [summary | {"problems": problems}], batches.open_jobs(db)


def cancel(ledger: Ledger, batch: int) -> tuple[int, Json]:
    """Gives the number of cancelled jobs, and the batch's summary."""
    with ledger.write(alone="orders") as db:
        return batches.cancel(db, batch), batches.summary(db, batch)
