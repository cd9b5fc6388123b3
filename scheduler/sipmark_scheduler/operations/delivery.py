"""Handing out copies' files, making those again that are gone, and discarding old ones."""

import hmac
import math
import re
import threading
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from cachetools import TTLCache

from sipmark.app.system import System
from sipmark.errors import NotYetError, SipmarkError, UnavailableError
from sipmark.ledger import copies
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.links import StoredLink
from sipmark.ledger.tokens import Caller
from sipmark.ledger.values import now
from sipmark.records import Status
from sipmark.storage import places
from sipmark.storage.places import FileVersion, current_version
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.waiting import JobWatcher

DOWNLOADS = "/v1/downloads/"  # open, as a link's signature stands in for a token

_MOST_NAME_BYTES = 200  # of a download's name; disks allow 255, and browsers add a number

# These five were set by judgement.
_REMAKE_SECONDS = 120  # how long a download waits for its copy to be made again
_TRIES = 3  # another server may discard a file between its making and its reading
_DISCARDED_AT_ONCE = 200  # few enough that the ledger's write stays short
_PAUSE_SECONDS = 2  # between looks for copies whose days are over
_LINGER_SECONDS = 20  # how long even a copy that is not kept waits for the next range
_REPAIR = (
    "The operator can restore it with `sipmark audit --repair`, which takes off any signature or "
    "password that was added later. `sipmark audit --accept` keeps such a file."
)


class NoFileError(SipmarkError):
    """The copy's file cannot be handed out."""


@dataclass(frozen=True)
class IssuedFile:
    """What the ledger says of the file of a copy that was made."""

    number: int
    name: str  # for the one who downloads it
    place: str
    sha256: str
    marked_at: datetime
    has_other_hashes: bool  # it was made again with other bytes, so its date fits several files


@dataclass(frozen=True)
class CopyFile:
    issued: IssuedFile  # describes these very bytes
    version: FileVersion


def issued_file(copy: CopyRecord) -> IssuedFile:
    """Raises NoFileError if the copy has none to hand out."""
    if copy.status == Status.QUEUED:
        raise NoFileError("The copy is not made yet", "Wait until its job is done.")
    if not (copy.number and copy.sha256 and copy.marked_at):
        raise NoFileError("The copy could not be made", "Its job gives the reason.")
    if copy.purged:
        raise NoFileError("The copy's title was purged", "Its file is no longer kept.")
    if copy.output is None or copy.replaced:
        raise NoFileError("The copy's file is no longer kept", "Order a new copy.")
    name = _as_file_name(copy.title or "") or places.name(copy.source)
    name = name if name.lower().endswith(".pdf") else f"{name}.pdf"
    has_others = bool(copy.earlier_sha256)
    return IssuedFile(copy.number, name, copy.output, copy.sha256, copy.marked_at, has_others)


def _as_file_name(title: str) -> str:
    """`Tides: A Guide` becomes `Tides - A Guide`, which every disk takes."""
    plain = re.sub(r'[\x00-\x1f*?"<>]', " ", re.sub(r"[:/\\|]", " - ", title))
    cut = " ".join(plain.split()).encode()[:_MOST_NAME_BYTES]
    return cut.decode(errors="ignore").strip(" .-")


def link_url(system: System, origin: str, maker: Caller, link: StoredLink) -> str:
    signed = signed_link(system, link.key_id, link.number, maker, link.expiry, link.id)
    return origin + DOWNLOADS + signed


def signed_link(
    system: System, key_id: str, number: int, maker: Caller, expiry: int, link: int | None
) -> str:
    """`number.token.expiry.signature`. It ends early if its token is revoked or renewed."""
    claim = f"{number}.{maker.id}.{expiry}"
    message = f"{claim}.{maker.digest}" + ("" if link is None else f".{link}")
    secret = system.keyring.get(key_id).draw("download links", 0, 32)
    return f"{claim}.{hmac.digest(secret, message.encode(), 'sha256').hex()}"


class Delivery:
    def __init__(self, service: Service, watcher: JobWatcher) -> None:
        self._service, self._watcher, self._ledger = service, watcher, service.system.ledger
        self._keep_days = service.system.settings.keep_days
        self._readers: Counter[int] = Counter()  # by number
        self._awaited: TTLCache[int, bool] = TTLCache(math.inf, _LINGER_SECONDS)  # likewise
        self._lock = threading.Lock()

    @contextmanager
    def opened(self, record: CopyRecord, *, more_to_come: bool = False) -> Iterator[CopyFile]:
        """Only bytes that were issued as this copy: another's copy would accuse another.

        With `more_to_come`, a copy that is not kept stays a little for the next request.
        """
        copy = issued_file(record)
        with self._lock:
            self._readers.update([number := copy.number])
        try:
            yield self._verified(copy)
        finally:
            with self._lock:
                self._readers -= Counter([number])
                if more_to_come:
                    self._awaited[number] = True
                else:
                    self._awaited.pop(number, None)
            if self._keep_days == 0 and not more_to_come:
                with suppress(UnavailableError):  # it is discarded in a moment in any case
                    self._discard_if_ours(copy)

    def read(self, file: CopyFile, start: int, stop: int) -> Iterator[bytes]:
        """Goes on with the same bytes, made again, if the file is discarded meanwhile."""
        for tries_left in reversed(range(_TRIES)):
            try:
                for piece in file.version.read(start, stop, slowly=True):
                    start += len(piece)
                    yield piece
                return
            except OSError as error:
                again = self._verified(file.issued) if tries_left else None
                if again is None or again.issued.sha256 != file.issued.sha256:
                    raise NoFileError("The copy's file changed while it was read") from error
                file = again

    def discard_old(self) -> Generator[float, None, None]:
        """A background task: remove from the store the copies whose days are over."""
        while self._keep_days is not None:
            # Another server may have had it made a moment ago.
            before = now() - max(timedelta(self._keep_days), timedelta(seconds=_LINGER_SECONDS))
            with self._ledger.read() as db:
                old = copies.kept_before(db, before, _DISCARDED_AT_ONCE)
            gone = self._discard(old, before)
            yield 0 if gone == _DISCARDED_AT_ONCE else _PAUSE_SECONDS

    def _verified(self, copy: IssuedFile) -> CopyFile:
        for tries_left in reversed(range(_TRIES + 1)):
            try:
                version = current_version(copy.place)
                if version.sha256() == copy.sha256:
                    return CopyFile(copy, version)
                # It may be an earlier file of the copy, or one that was made again just now.
                latest, found = self._service.copy(copy.number), version.sha256()
                if found in (latest.sha256, *latest.earlier_sha256):
                    return CopyFile(replace(issued_file(latest), sha256=found), version)
                break
            except OSError as error:
                gone = isinstance(error, FileNotFoundError)
                if not (gone and tries_left and self._is_ours(copy)):
                    cause = f"The copy's file cannot be read: {error.strerror}"
                    raise NoFileError(cause, _REPAIR) from error
                copy = self._make_again(copy.number)
        raise NoFileError("The copy's file has changed since it was made", _REPAIR)

    def _make_again(self, number: int) -> IssuedFile:
        with self._service.writing(alone="orders") as db:
            job = copies.order_remake(db, number)
        self._service.announce()
        self._watcher.wait(job, _REMAKE_SECONDS)
        report = self._service.job(job)
        if report is None or report.state != "done":
            raise NotYetError("The copy is still being made again", "Try again in a moment.")
        if report.result.status != Status.MARKED:
            raise NoFileError("The copy could not be made again", f"Job {job} gives the reason.")
        return issued_file(report.result_as(CopyRecord))

    def _is_ours(self, copy: IssuedFile) -> bool:
        """A file in the user's own folder is neither made again nor removed unasked."""
        with self._ledger.read() as db:
            return copies.owner(db, copy.number) is not None

    def _discard_if_ours(self, copy: IssuedFile) -> None:
        if self._is_ours(copy):
            self._discard({copy.number: copy.place}, now())

    def _discard(self, files: dict[int, str], kept_before: datetime) -> int:
        """The file goes first, so that none is left that the ledger does not know of."""
        with self._lock:
            gone = [n for n in files if n not in self._readers and n not in self._awaited]
        for number in gone:
            try:
                places.remove(files[number])
            except FileNotFoundError:
                pass
            except OSError as error:
                cause = f"Cannot remove {files[number]}: {error.strerror}"
                raise UnavailableError(cause, "Check the store's permissions.") from error
        if gone:
            with self._service.writing() as db:
                copies.set_discarded(db, gone, kept_before)
        return len(gone)
