"""Ordering and running jobs in the test's own process, on the real ledger, store and engine."""

from pathlib import Path

from sipmark.app.system import System
from sipmark.jobs.broker import Broker
from sipmark.jobs.kinds import Priority
from sipmark.ledger.queue import batches, dispatching
from sipmark.records import CopyRequest
from sipmark_scheduler.operations import plan
from sipmark_scheduler.operations.audits import start_audit
from sipmark_scheduler.operations.orders import output_folder
from sipmark_scheduler.operations.plan import record_batch, start_batch
from sipmark_scheduler.service.batch_runs import listing
from sipmark_worker.runner import Runner


def order(system: System, sources: list[Path], out: Path, *copy_requests: CopyRequest) -> int:
    """Record what `sipmark mark` would, and give the batch."""
    folder, home = output_folder(str(out)), str(system.settings.home)
    wanted = plan.for_sources([*map(str, sources)], copy_requests or [CopyRequest()], folder, home)
    batch = start_batch(system.ledger, "test")
    list(record_batch(system, batch, plan.orders_in(system, wanted, folder)))
    return batch


def work(system: System, batch: int | None = None) -> None:
    """Do every job that is due, as a worker process does, with nobody listening for news."""
    runner = Runner(system, Broker(f"redis+socket://{system.settings.home}/none"), "test")
    for priority in Priority:
        while True:
            with system.ledger.write() as db:
                bundles = dispatching.take(db, priority, 100, batch)
            if not bundles:
                break
            for bundle in bundles:
                runner.run(bundle)


def results(system: System, batch: int) -> list[dict]:
    return [report.result.as_json() for report in listing(system, batch)]


def mark(system: System, sources: list[Path], out: Path, *copy_requests: CopyRequest) -> list[dict]:
    batch = order(system, sources, out, *copy_requests)
    work(system)
    return results(system, batch)


def audit(system: System, **options) -> list[dict]:
    """The findings for the masters, and then for the copies."""
    batch = start_audit(system, **options)
    work(system)
    return results(system, batch)


def summary(system: System, batch: int = 1) -> dict:
    with system.ledger.read() as db:
        return batches.summary(db, batch).as_json()


def size(system: System, batch: int = 1) -> int:
    with system.ledger.read() as db:
        return batches.size(db, batch)


def readers(folder: Path, count: int) -> Path:
    path = folder / "readers.txt"
    path.write_text("".join(f"reader-{n}\n" for n in range(count)))
    return path


def files_below(folder: Path) -> set[str]:
    """Hidden ones too."""
    return {str(path) for path in folder.rglob("*") if not path.is_dir()}
