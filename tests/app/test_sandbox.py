"""Any work in the sandbox: whatever one item does, the others get their results."""

import os
import signal
import time

import pytest

from sipmark.app.process_limits import CRASHED, out_of_memory, out_of_time
from sipmark.app.sandbox import Failure, run_each
from sipmark.app.settings import Settings
from sipmark.errors import RefusedError, UnavailableError

SETTINGS = Settings.load(concurrency=1)


def act(how):
    match how:
        case "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        case "hang":
            time.sleep(3600)
        case "swell":
            raise MemoryError
        case "refuse":
            raise RefusedError("It is locked", "Unlock it.")
        case "outage":
            raise UnavailableError("The ledger is away")
    return how.upper()


def test_each_item_gets_its_own_result_in_order():
    items = ["a", "crash", "swell", "refuse", "b"]
    first, crashed, swollen, refused, last = run_each(act, items, SETTINGS)
    assert (first, last) == ("A", "B")
    assert crashed == Failure(CRASHED, over_limits=True)
    assert swollen == Failure(out_of_memory(SETTINGS.memory_mb), over_limits=True)
    assert refused.reason == "It is locked. Unlock it." and refused.refusal.remedy == "Unlock it."


def test_an_item_that_hangs_is_ended():
    (hung,) = run_each(act, ["hang"], SETTINGS, seconds=0.1)
    assert hung == Failure(out_of_time(0.1), over_limits=True)


def test_an_outage_is_not_blamed_on_the_item():
    with pytest.raises(UnavailableError):
        list(run_each(act, ["outage"], SETTINGS))
