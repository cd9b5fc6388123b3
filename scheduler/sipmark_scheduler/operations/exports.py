"""A batch's copies for their recipients: as one zip, or as a table of links for a mail merge."""

import io
import zipfile
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack
from itertools import count
from typing import Any

from sipmark.app.logs import printable
from sipmark.ledger import copies, links
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.database import Ledger
from sipmark.ledger.links import StoredLink
from sipmark.ledger.queue.batches import BatchSummary
from sipmark.ledger.tokens import Caller
from sipmark.records import Status, addresses_in
from sipmark.storage.safe_names import collision_key, safe_part
from sipmark_scheduler.operations import spreadsheets
from sipmark_scheduler.operations.delivery import Delivery, NoFileError, issued_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.views import record_view, telling_details, title_name

_LEFT_OUT = "left out.txt"
_HEADINGS = ("recipient", "identifier", "title", "number", "link", "expires")
_CAUSE_HEADING = "no link because"
_CHUNK = 500  # links in one transaction, so that other writers get their turn; by judgement


def check_ready(batch: BatchSummary) -> None:
    if batch.state == "open":
        raise NoFileError(f"Batch {batch.id} is still running", "Wait until it is done.")
    if Status.MARKED not in batch.counts:
        raise NoFileError(f"Batch {batch.id} made no copy", "Check the id.")


def zip_chunks(service: Service, delivery: Delivery, batch: int, caller: Caller) -> Iterator[bytes]:
    """A folder for each person. It is written as it is sent, and is stored nowhere."""
    names, sink, left_out = _MemberNames(_copies_of(service.system.ledger, batch)), _Sink(), []
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for copy in _copies_of(service.system.ledger, batch):
            with ExitStack() as stack:
                try:
                    file = stack.enter_context(delivery.opened(copy))
                except NoFileError as error:
                    cause = _cause(copy, error, caller)
                    who = ", ".join(
                        [copy.recipient or str(copy.number), *telling_details(copy, ())]
                    )
                    left_out.append(printable(f"{who}, {title_name(copy)}: {cause}"))
                    continue
                with service.writing() as db:
                    links.record_download(db, file.issued.number, caller.id, "zip", whole=True)
                made = issued_file(copy).marked_at.timetuple()[:6]
                member = zipfile.ZipInfo(names.of(copy, file.issued.name), made)
                member.file_size, member.external_attr = file.version.size, 0o644 << 16
                # A streaming reader finds a member's end only if it is deflated. Level 0 is free.
                member.compress_type = zipfile.ZIP_DEFLATED
                member._compresslevel = 0  # type: ignore[attr-defined]  # public from Python 3.13
                content = stack.enter_context(archive.open(member, "w"))
                for piece in delivery.read(file, 0, file.version.size):
                    content.write(piece)
                    yield sink.take()
        if left_out:
            archive.writestr(_LEFT_OUT, "\r\n".join([*left_out, ""]))
    yield sink.take()


def link_table(
    ledger: Ledger,
    batch: int,
    caller: Caller,
    terms: links.Terms,
    address: Callable[[StoredLink], str],
) -> bytes:
    """A row for each copy, with a new link and the list's columns. A last says why one has none."""
    every = list(_copies_of(ledger, batch))
    numbers, causes = [], {}
    for row, copy in enumerate(every):
        try:
            numbers.append(issued_file(copy).number)
        except NoFileError as error:
            causes[row] = _cause(copy, error, caller)
    by_number: dict[int, StoredLink] = {}
    for start in range(0, len(numbers), _CHUNK):
        with ledger.write() as db:
            added = links.add(db, numbers[start : start + _CHUNK], caller.id, terms)
        by_number |= {link.number: link for link in added}
    others = list(dict.fromkeys(heading for copy in every for heading in copy.columns))
    taken = (*_HEADINGS, _CAUSE_HEADING)
    listed = (f"{name} (list)" if name.lower() in taken else name for name in others)
    rows: list[list[object]] = [[*_HEADINGS, *listed, *([_CAUSE_HEADING] if causes else [])]]
    for row, copy in enumerate(every):
        link = by_number.get(copy.number or 0)
        own = copy.recipient, copy.identifier, title_name(copy), copy.number
        of_link = (address(link), link.expires_at.isoformat()) if link else (None, None)
        cause = [causes.get(row)] if causes else []
        rows.append([*own, *of_link, *map(copy.columns.get, others), *cause])
    return b"".join(spreadsheets.csv_chunks(rows))


def _cause(copy: CopyRecord, error: NoFileError, caller: Caller) -> str:
    was_not_made = copy.status in (Status.REFUSED, Status.FAILED)
    return (was_not_made and record_view(copy, caller).reason) or str(error)


def _copies_of(ledger: Ledger, batch: int) -> Iterator[CopyRecord]:
    return copies.every(ledger, copies.of_batch(copies.query(), batch))


def _person(copy: CopyRecord) -> Hashable:
    if copy.recipient is None:
        return None, copy.number
    return copy.recipient, copy.identifier, tuple(copy.columns.items())


class DistinctNames:
    """Safe on any disk, and distinct there."""

    def __init__(self, *taken: str) -> None:
        self._taken = set(map(collision_key, taken))

    def for_file(self, name: str, folder: str = "") -> str:
        stem, dot, suffix = safe_part(name).rpartition(".")
        return self.free(folder + stem, dot + suffix)

    def free(self, stem: str, suffix: str = "") -> str:
        tried = (f"{stem} ({n}){suffix}" if n > 1 else stem + suffix for n in count(1))
        name = next(name for name in tried if collision_key(name) not in self._taken)
        self._taken.add(collision_key(name))
        return name


class _MemberNames:
    """The folders of namesakes say whose each is."""

    def __init__(self, every_copy: Iterable[CopyRecord]) -> None:
        self._names = DistinctNames(_LEFT_OUT)
        self._folders: dict[Hashable, str] = {}
        names = {_person(copy): copy.recipient for copy in every_copy if copy.recipient}
        self._people = Counter(map(collision_key, names.values()))

    def _folder_name(self, copy: CopyRecord) -> str:
        name = copy.recipient or str(copy.number)
        if self._people[collision_key(name)] < 2:
            return name
        details = filter(None, [*sorted(addresses_in(copy.columns))[:1], copy.identifier])
        return f"{name} ({', '.join(details) or copy.number})"

    def of(self, copy: CopyRecord, file_name: str) -> str:
        if (person := _person(copy)) not in self._folders:
            self._folders[person] = self._names.free(safe_part(self._folder_name(copy)))
        return self._names.for_file(file_name, f"{self._folders[person]}/")


class _Sink(io.RawIOBase):
    """A file that cannot seek, and gives up what was written to it."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, piece: Any) -> int:
        self._pieces.append(bytes(piece))
        return len(piece)

    def take(self) -> bytes:
        taken, self._pieces = self._pieces, []
        return b"".join(taken)
