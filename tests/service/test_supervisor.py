"""What the supervisor does for every background task."""

import threading

import pytest

from sipmark.errors import UnavailableError, UsageError
from sipmark_scheduler.service.supervisor import Supervisor, Task

OUTAGE = UnavailableError("The ledger is away")


def failing_with(*errors):
    """A task that raises each error in turn, and then ends."""
    left = list(errors)

    def work():
        if left:
            raise left.pop(0)
        yield 0

    return work, left


def run_to_end(work, **how):
    supervisor, ended = Supervisor(), threading.Event()
    supervisor.start(Task("toy", work, at_end=ended.set, **how))
    assert ended.wait(30)
    return supervisor


@pytest.mark.parametrize(("quiet", "warnings"), [(False, 1), (True, 0)])
def test_an_outage_is_waited_out_and_reported_once(caplog, quiet, warnings):
    work, left = failing_with(OUTAGE, OUTAGE)
    with caplog.at_level("WARNING", "sipmark_scheduler"):
        assert run_to_end(work, vital=True, quiet=quiet).failure is None
    assert not left
    assert caplog.messages == ["The ledger is away. Waiting for it."] * warnings


def test_a_task_with_a_bug_is_started_again():
    work, left = failing_with(KeyError(), KeyError())
    supervisor = run_to_end(work)
    assert not left and not supervisor.stopping.is_set()


@pytest.mark.parametrize(("error", "vital"), [(KeyError(), True), (UsageError("Wrong"), False)])
def test_a_vital_task_or_a_wrong_setting_stops_the_service(error, vital):
    supervisor = run_to_end(failing_with(error)[0], vital=vital)
    assert supervisor.failure is error and supervisor.stopping.is_set()


def test_stopping_cuts_a_pause_short_and_lets_the_task_clean_up():
    paused, cleaned = threading.Event(), threading.Event()

    def work():
        try:
            while True:
                paused.set()
                yield 3600
        finally:
            cleaned.set()

    supervisor = Supervisor()
    supervisor.start(Task("toy", work))
    assert paused.wait(30)
    supervisor.stopping.set()
    assert cleaned.wait(30)
