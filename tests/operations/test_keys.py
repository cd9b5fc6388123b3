"""Changing the marking key under a running worker."""

import json
import stat
from pathlib import Path

from sipmark.jobs.broker import Broker
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.issuing import order_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.service.dispatcher import Dispatcher
from tests.support.waiting import eventually


def test_old_copies_trace_and_a_running_worker_carries_on(deployed, redis, book, tmp_path):
    service = Service(deployed.system)
    dispatcher = Dispatcher(deployed.system, Broker(redis.url), None)
    worker = deployed.start("worker", concurrency=1)

    def result(job):
        eventually(lambda: dispatcher.feed() or service.job(job).state == "done")
        return service.job(job).result.as_json()

    def copy_for(recipient):
        return result(order_file(service, str(book), str(tmp_path / "out"), CopyRequest(recipient)))

    def traced(copy):
        return [match["recipient"] for match in result(service.trace([copy["output"]]))["matches"]]

    old = copy_for("old")
    assert traced(old) == ["old"]
    [spare] = deployed.rows("key", "new")
    assert (spare["use"], copy_for("meanwhile")["key_id"]) == ("spare", old["key_id"])
    deployed.run("key", "rotate", "--to", spare["key"])
    new = copy_for("new")
    assert new["key_id"] == spare["key"]
    assert (traced(old), traced(new)) == (["old"], ["new"])

    issued = Path(old["output"]).read_bytes()
    Path(old["output"]).unlink()
    assert copy_for("old")["number"] == old["number"]
    assert Path(old["output"]).read_bytes() == issued
    assert worker.stderr.count("Worker started") == 1
    assert "restarted" not in worker.stderr

    assert "was retired" in deployed.run("key", "rotate", "--to", old["key_id"], code=2).stderr
    keys = deployed.rows("key", "list")
    assert [(key["use"], key["copies"]) for key in keys] == [("current", 1), ("retired", 2)]
    for file in (Path(key["file"]) for key in keys):
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        assert file.read_text().strip() not in json.dumps(keys) + worker.stderr
