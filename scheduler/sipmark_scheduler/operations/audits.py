"""Starting an audit, on request or by the schedule, and the settings of that schedule."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import count
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from celery.schedules import ParseException, crontab
from pydantic import Field, field_validator
from pydantic_settings import NoDecode

from sipmark.app.circumstances import circumstances_of
from sipmark.app.settings import EnvironmentSettings
from sipmark.app.system import System
from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger import audit_runs, audits, file_hashes, found_files
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.found_files import ListedFile
from sipmark.ledger.queue import batches
from sipmark.storage import places
from sipmark_scheduler.operations.file_hashes import look
from sipmark_scheduler.operations.sources import FOUND_SUFFIXES, walk

log = logging.getLogger(__name__)

_OFF = "off"
_REMEMBERED_AT_ONCE = 500  # hashes; few enough that no order waits for the write
_CLOCK_SLACK = timedelta(hours=1)  # a clock that is set back by less must not repeat an audit


class AuditSettings(EnvironmentSettings):
    """When the nightly audit runs, and where it looks for found files."""

    audit_cron: str = "0 2 * * *"
    audit_timezone: str = "UTC"
    audit_found: Annotated[tuple[str, ...], NoDecode] = ()
    audit_jobs_kept: int = Field(7, ge=2)

    @field_validator("audit_cron")
    @classmethod
    def _cron(cls, given: str) -> str:
        cron = " ".join(given.lower().split())
        try:
            if cron != _OFF and not all(_fields(cron)):
                raise ValueError(cron)
        except (ValueError, KeyError, ParseException):
            fields = "minute, hour, day, month and weekday (0 to 6)"
            raise ValueError(f'it must be "off", or a {fields} like "0 2 * * *"') from None
        return cron

    @field_validator("audit_timezone")
    @classmethod
    def _zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("it must name a time zone, like Europe/Athens") from None
        return name

    @field_validator("audit_found", mode="before")
    @classmethod
    def _folders(cls, folders: object) -> object:
        if not isinstance(folders, str):
            return folders
        try:
            return tuple(places.locate(one.strip()) for one in folders.split(",") if one.strip())
        except UsageError as error:
            raise ValueError(error.cause) from None

    def publish(self, ledger: Ledger) -> None:
        """Record the schedule, as that of the scheduler."""
        schedule = self.model_dump(include={"audit_cron", "audit_timezone"})
        audits.publish_schedule(ledger, schedule)

    def as_published(self, db: Connection) -> "AuditSettings":
        """These settings with the scheduler's schedule, if one has ever run."""
        return AuditSettings.load(**self.model_dump() | audits.published_schedule(db))

    def next_audit(self, after: datetime) -> datetime | None:
        """In UTC. A time that the clocks skip comes that much later; one they repeat comes once."""
        if self.audit_cron == _OFF:
            return None
        # From the day before, as a skipped time can slip past midnight.
        first = after.astimezone(ZoneInfo(self.audit_timezone)).date() - timedelta(days=1)
        days = (first + timedelta(days=later) for later in count())
        return next(moment for day in days for moment in sorted(self._on(day)) if moment > after)

    @cached_property
    def _cron_fields(self) -> tuple[set[int], ...]:
        return _fields(self.audit_cron)

    def _on(self, day: date) -> Iterator[datetime]:
        minutes, hours, days, months, weekdays = self._cron_fields
        if day.day in days and day.month in months and day.isoweekday() % 7 in weekdays:
            zone = ZoneInfo(self.audit_timezone)
            for clock in (time(hour, minute) for hour in hours for minute in minutes):
                yield datetime.combine(day, clock, zone).astimezone(UTC)


def _fields(cron: str) -> tuple[set[int], ...]:
    """Celery reads the setting. Its beat is not used, as each scheduler's would fire by itself."""
    minute, hour, day, month, weekday = cron.split()
    tab: Any = crontab(minute, hour, weekday, day, month)
    return tab.minute, tab.hour, tab.day_of_month, tab.month_of_year, tab.day_of_week


def start_audit(
    system: System,
    *,
    repair: bool = False,
    accept: bool = False,
    found: Sequence[str] = (),
    hold: float = 0,
) -> int:
    """Gives the batch. `found` names files, or folders of files, to trace as well."""
    flags = {"--repair": repair, "--accept": accept, "--found": found}
    label = " ".join(["audit", *(flag for flag, given in flags.items() if given)])
    files, traced = _found_files(system, found)
    with system.ledger.write(alone="audits") as db:
        batch = audit_runs.start(db, label, repair=repair, accept=accept, hold=hold)
        found_files.add_to_audit(db, batch, files, traced)
    return batch


def folders_to_search(given: Sequence[str]) -> list[str]:
    """Those that a person has typed. A wrong one is an error, where at night it is a finding."""
    folders = [places.locate(folder) for folder in given]
    for folder in folders:
        if not places.is_remote(folder) and not places.exists(folder):
            raise UsageError(f"There is no {folder}", "Name a folder of found files.")
    return folders


def is_ahead(served_until: datetime, now: datetime) -> bool:
    """Whether the last nightly audit was started by a clock that had jumped ahead."""
    return served_until > now + _CLOCK_SLACK


def start_if_due(system: System, settings: AuditSettings, now: datetime) -> int | None:
    """Start the nightly audit once for each time due, and once for all that were missed.

    Gives the batch, which may be one that another scheduler started at the same moment.
    """
    ledger = system.ledger
    with ledger.read() as db:
        since = audit_runs.served_until(db)
    if since is None:
        with ledger.write(alone="audits") as db:
            audit_runs.begin_schedule(db, now)
        return None
    due = settings.next_audit(since)
    if due is None or (due > now and not is_ahead(since, now)):
        return None
    with ledger.read() as db:
        if audit_runs.nightly_is_open(db):
            return None  # while no worker runs, audits would pile up
    files, traced = _found_files(system, settings.audit_found)
    # Schedulers that race have read the same `since`, whatever their settings.
    key = f"{audit_runs.NIGHTLY} after {since.isoformat()}"
    with ledger.write(alone="audits") as db:
        if not (batch := batches.with_key(db, key)):
            batch = audit_runs.start(db, audit_runs.NIGHTLY, key=key)
            found_files.add_to_audit(db, batch, files, traced)
            audit_runs.advance_schedule(db, now)
            counts = {"found_files": len(files), "to_trace": len(traced)}
            log.info("Nightly audit started", extra={"batch": batch, **counts})
    return batch


def _found_files(system: System, folders: Sequence[str]) -> tuple[list[ListedFile], list[str]]:
    """All of them, and the places of those that need a trace.

    A folder that cannot be listed stands for itself, and so becomes a finding.
    """
    if not folders:
        return [], []
    found = list(dict.fromkeys(file for folder in folders for file in _below(folder)))
    files, now = _hashed(system.ledger, found), circumstances_of(system)
    with system.ledger.read() as db:
        return files, found_files.to_trace(db, system.keyring, files, now)


def _below(folder: str) -> Iterator[str]:
    try:
        yield from (file.place for file in walk(folder, suffixes=FOUND_SUFFIXES))
    except (UnavailableError, OSError):
        yield folder


def _hashed(ledger: Ledger, found: Sequence[str]) -> list[ListedFile]:
    """Only a file that is new, or has been written since, is read for this."""
    sightings, read = look(ledger, found), {}
    for each in sightings:
        if each.version and not each.sha256:
            with suppress(OSError, UnavailableError):  # its job says what is wrong
                read[each.place] = replace(each, sha256=places.sha256(each.place))
    fresh = list(read.values())
    for start in range(0, len(fresh), _REMEMBERED_AT_ONCE):
        with ledger.write(alone="orders") as db:
            file_hashes.remember(db, fresh[start : start + _REMEMBERED_AT_ONCE])
    return [ListedFile(each.place, read.get(each.place, each).sha256) for each in sightings]
