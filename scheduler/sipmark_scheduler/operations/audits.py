"""Starting an audit, on request or by the schedule, and the settings of that schedule."""

import logging
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import count
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from celery.schedules import ParseException, crontab
from pydantic import Field, field_validator
from pydantic_settings import NoDecode

from sipmark.app.settings import EnvironmentSettings
from sipmark.app.system import System
from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger import audit_runs, audits
from sipmark.ledger.database import Connection, Ledger
from sipmark.ledger.queue import batches
from sipmark.storage import places
from sipmark_scheduler.operations.sources import FOUND_SUFFIXES, walk

log = logging.getLogger(__name__)

_OFF = "off"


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
    system: System, *, repair: bool = False, found: Sequence[str] = (), hold: float = 0
) -> int:
    """Gives the batch. `found` names files, or folders of files, to trace as well."""
    label, files = "audit --repair" if repair else "audit", _found_files(found)
    with system.ledger.write(alone="audits") as db:
        return audit_runs.start(db, label, repair=repair, found=files, hold=hold)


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
    if due is None or due > now:
        return None
    with ledger.read() as db:
        if audit_runs.nightly_is_open(db):
            return None  # while no worker runs, audits would pile up
    files = _found_files(settings.audit_found)
    # Schedulers that race have read the same `since`, whatever their settings.
    key = f"{audit_runs.NIGHTLY} after {since.isoformat()}"
    with ledger.write(alone="audits") as db:
        if not (batch := batches.with_key(db, key)):
            batch = audit_runs.start(db, audit_runs.NIGHTLY, found=files, key=key)
            audit_runs.advance_schedule(db, now)
            log.info("Nightly audit started", extra={"batch": batch, "found_files": len(files)})
    return batch


def _found_files(folders: Sequence[str]) -> list[str]:
    """A folder that cannot be listed stands for itself, and so becomes a finding."""
    return list(dict.fromkeys(file for folder in folders for file in _below(folder)))


def _below(folder: str) -> Iterator[str]:
    try:
        yield from (file.place for file in walk(folder, suffixes=FOUND_SUFFIXES))
    except (UnavailableError, OSError):
        yield folder
