"""A download whose copy is not made again in time."""

import threading
from pathlib import Path

import pytest

from sipmark.errors import UnavailableError
from sipmark.jobs.broker import Broker
from sipmark.records import CopyRequest
from sipmark_scheduler.operations import delivery
from sipmark_scheduler.operations.issuing import order_copy
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.waiting import JobWatcher
from sipmark_scheduler.web.errors import as_http_error
from tests.support.batches import mark, work


def test_a_download_that_times_out_does_not_blame_the_ledger(sipmark, book, tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "_REMAKE_SECONDS", 0)
    service = Service(system := sipmark.system)
    job = order_copy(service, mark(system, [book], tmp_path / "out")[0]["master"], CopyRequest("a"))
    work(system)
    Path((copy := service.job(job).result).output).unlink()
    watcher = JobWatcher(
        system.ledger, Broker(f"redis+socket://{tmp_path}/none"), threading.Event()
    )
    with pytest.raises(UnavailableError) as late, delivery.Delivery(service, watcher).opened(copy):
        pass
    answer = as_http_error(late.value, with_paths=False)
    assert (answer.status_code, answer.detail) == (503, "The copy is still being made again.")
