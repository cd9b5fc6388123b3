"""Prometheus metrics. They come from the ledger, so each server reports on all the workers."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import Connection, func, select

from sipmark.jobs.contracts import OPEN, Kind, Priority, Status
from sipmark.ledger.models.queue import Job
from sipmark.ledger.queue import webhook_deliveries
from sipmark.ledger.search import VERDICTS
from sipmark.ledger.values import now
from sipmark_scheduler.dispatch.webhooks.sending import receiver_of
from sipmark_scheduler.web.site import Site

_LATEST = 1000
_QUANTILES = (0.5, 0.9, 0.99, 1)
_FAILURES = (Status.FAILED, Status.REFUSED)


class LedgerMetrics(Collector):
    def __init__(self, site: Site) -> None:
        self._site = site

    def collect(self) -> list[Metric]:
        receivers = [receiver_of(url) for url in self._site.webhooks.webhook_urls]
        with self._site.ledger.read() as db:
            about = "Webhooks that no receiver has accepted yet."
            owed = GaugeMetricFamily(
                "sipmark_webhooks_owed", about, webhook_deliveries.owed(db, receivers)
            )
            return [*_queue(db), _failures(db), *_times(db), owed]


def _gauge(name: str, about: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sipmark_{name}", about, labels=labels)


def _queue(db: Connection) -> Iterator[Metric]:
    depth = _gauge("queue_depth", "Jobs that wait for a worker.", "priority")
    running = _gauge("jobs_running", "Jobs that workers have.", "priority")
    age = _gauge("queue_age_seconds", "How long the oldest open job has been open.", "priority")
    grouped = select(Job.status, Job.priority, func.count(), func.min(Job.id))
    rows = db.execute(grouped.where(Job.status.in_(OPEN)).group_by(Job.status, Job.priority)).all()
    for priority in Priority:
        label, its = [priority.name.lower()], [row for row in rows if row.priority == priority]
        counts = {status: count for status, _, count, _ in its}
        depth.add_metric(label, counts.get(Status.QUEUED, 0) + counts.get(Status.SENT, 0))
        running.add_metric(label, counts.get(Status.RUNNING, 0))
        first = min((first for *_, first in its), default=0)
        since = db.scalar(select(Job.created_at).where(Job.id == first))
        age.add_metric(label, max(0, (now() - since).total_seconds()) if since else 0)
    yield from (depth, running, age)


def _failures(db: Connection) -> Metric:
    failures = _gauge("job_failures", "Jobs that stand failed or refused.", "kind", "status")
    grouped = select(Job.kind, Job.status, func.count()).group_by(Job.kind, Job.status)
    rows = db.execute(grouped.where(Job.status.in_(_FAILURES)))
    counts = {(kind, status): count for kind, status, count in rows}
    for labels in ((kind.value, status.value) for kind in Kind for status in _FAILURES):
        failures.add_metric(labels, counts.get(labels, 0))
    return failures


def _times(db: Connection) -> Iterator[Metric]:
    of_latest = f"Of the latest {_LATEST} jobs of each kind:"
    work = _gauge("job_seconds", f"{of_latest} time at work.", "kind", "quantile")
    wait = _gauge("job_wait_seconds", f"{of_latest} time in the queue.", "kind", "quantile")
    for kind, jobs in _latest(db).items():
        worked = sorted(job.seconds for job in jobs)
        waited = sorted(max(0, (job.started_at - job.created_at).total_seconds()) for job in jobs)
        for quantile in _QUANTILES:
            at = min(len(jobs) - 1, int(quantile * len(jobs)))
            work.add_metric([kind, str(quantile)], worked[at])
            wait.add_metric([kind, str(quantile)], waited[at])
    yield from (work, wait)


def _latest(db: Connection) -> dict[str, list[Any]]:
    """A seek for each outcome and priority, so the cost does not grow with the ledger."""
    timed = select(Job.id, Job.kind, Job.seconds, Job.created_at, Job.started_at)
    timed = timed.order_by(Job.id.desc()).limit(_LATEST)
    found = defaultdict(list)
    for status in (Status.MARKED, Status.INTACT, *VERDICTS):
        for priority in Priority:
            jobs = db.execute(timed.where(Job.status == status, Job.priority == priority.value))
            for job in (job for job in jobs if job.seconds is not None):
                found[job.kind].append(job)
    return {kind: sorted(jobs, reverse=True)[:_LATEST] for kind, jobs in sorted(found.items())}
