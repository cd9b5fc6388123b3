"""When the nightly audit runs."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from sipmark.errors import UsageError
from sipmark_scheduler.operations.audits import AuditSettings, start_if_due
from sipmark_scheduler.service import doctor
from tests.support.batches import CopyRequest, mark, size, work


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def times(cron, zone, start, count):
    settings, moments = AuditSettings.load(audit_cron=cron, audit_timezone=zone), [utc(start)]
    for _ in range(count):
        moments.append(settings.next_audit(moments[-1]))
    return [f"{moment.astimezone(ZoneInfo(zone)):%m-%d %H:%M%z}" for moment in moments[1:]]


def test_a_skipped_time_comes_later_and_a_repeated_one_comes_once():
    assert times("30 2 * * *", "Europe/Berlin", "2027-03-27 00:00", 3) == [
        *("03-27 02:30+0100", "03-28 03:30+0200", "03-29 02:30+0200")
    ]
    assert times("30 2 * * *", "Europe/Berlin", "2027-10-30 00:00", 3) == [
        *("10-30 02:30+0200", "10-31 02:30+0200", "11-01 02:30+0100")
    ]


@pytest.mark.parametrize("zone", ["America/Santiago", "Australia/Lord_Howe", "America/New_York"])
@pytest.mark.parametrize("cron", ["0 0 * * *", "15 2 * * *", "30 1 * * *", "30 23 * * *"])
def test_each_day_of_a_year_has_one_audit(zone, cron):
    assert len({moment[:5] for moment in times(cron, zone, "2027-01-01 00:00", 365)}) == 365


def test_days_and_weekdays():
    assert times("0 3 * * sun", "UTC", "2027-01-01 00:00", 2) == [
        "01-03 03:00+0000",
        "01-10 03:00+0000",
    ]
    assert times(" 0  3 29 2 * ", "UTC", "2027-01-01 00:00", 1) == ["02-29 03:00+0000"]
    assert AuditSettings.load(audit_cron="OFF").next_audit(utc("2027-01-01")) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("audit_cron", cron) for cron in ("nightly", "61 * * * *", "0 2 30 2 *", "*/0 * * * *")),
        *(("audit_cron", cron) for cron in ("0 2 * * x", "0, 2 * * *", "0 2 * * * *", " ")),
        *(("audit_timezone", zone) for zone in ("Mars/Olympus", "../etc", "Europe")),
        ("audit_found", "ftp://example/found"),
    ],
)
def test_a_wrong_setting_is_named(name, value):
    with pytest.raises(UsageError, match=f"SIPMARK_{name.upper()} is not usable"):
        AuditSettings.load(**{name: value})


def test_once_a_night_for_many_schedulers_and_once_for_all_missed_nights(system, book, tmp_path):
    mark(system, [book], tmp_path / "out", CopyRequest("reader-1"))
    settings, noon = AuditSettings.load(), utc("2027-01-01 12:00")

    def started_after(hours):
        def one(_):
            return start_if_due(system, settings, noon + timedelta(hours=hours))

        with ThreadPoolExecutor(4) as schedulers:
            return set(schedulers.map(one, range(4))) - {None}

    assert started_after(0) == started_after(13.9) == set()
    assert started_after(14) == {2}
    assert size(system, 2) == 2
    assert started_after(48) == set(), "the last is still open"
    work(system)
    assert started_after(240) == {3}
    work(system)
    assert started_after(241) == set()
    assert started_after(254) == {4}


def test_a_clock_that_was_a_year_ahead_costs_no_night(sipmark):
    system, settings, today = sipmark.system, AuditSettings.load(), datetime.now(UTC)
    start_if_due(system, settings, today - timedelta(seconds=1))
    assert start_if_due(system, settings, today + timedelta(days=365)) == 1
    assert "in the future" in doctor.audits(system).detail
    assert start_if_due(system, settings, today) == 2
    assert doctor.audits(system).status == "ok"
    assert start_if_due(system, settings, today - timedelta(minutes=1)) is None
    assert start_if_due(system, settings, settings.next_audit(today)) == 3
