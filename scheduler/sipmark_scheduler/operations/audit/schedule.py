"""When the nightly audit runs, and where it looks for found files."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import count
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from celery.schedules import ParseException, crontab
from pydantic import Field, field_validator
from pydantic_settings import NoDecode

from sipmark.errors import UsageError
from sipmark.ledger import published_settings
from sipmark.ledger.database import Connection, Ledger
from sipmark.runtime.settings import EnvironmentSettings
from sipmark.storage import places

_OFF = "off"


class AuditSettings(EnvironmentSettings):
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
        published_settings.publish(ledger, "audits", schedule)

    def as_published(self, db: Connection) -> "AuditSettings":
        """These settings with the scheduler's schedule, if one has ever run."""
        return AuditSettings.load(**self.model_dump() | published_settings.find(db, "audits"))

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
