"""`sipmark doctor`, in the test's own process."""

from sipmark.app.settings import Settings
from sipmark_scheduler.service.doctor import run_checks


def checks(command, role=None, **settings):
    """By name."""
    rows = run_checks(lambda: Settings.load(**command.settings | settings), role)
    return {name: {"check": name, **result._asdict()} for name, result in rows}


def faults(command, role=None, **settings):
    """The status of each check that did not pass."""
    rows = checks(command, role, **settings).values()
    amiss = [row for row in rows if row["status"] in ("warning", "failed")]
    assert all(row["remedy"] for row in amiss)
    return {row["check"]: row["status"] for row in amiss}
