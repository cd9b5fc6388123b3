"""Health and Prometheus metrics. They come from the ledger, so they cover all workers."""

from collections.abc import Iterator

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sipmark.jobs.kinds import Kind
from sipmark.ledger import audits, keys
from sipmark.ledger.database import Connection
from sipmark.ledger.queue import batches, outbox
from sipmark.ledger.tokens import Scope
from sipmark.ledger.values import now
from sipmark.records import Status
from sipmark_scheduler.service.webhooks import receiver_of
from sipmark_scheduler.web.access import require_scope
from sipmark_scheduler.web.downloads import as_file
from sipmark_scheduler.web.site import CurrentSite, Site

_LATEST = 1000
_AUDITS = 100  # among which one that was not cancelled is looked for
_QUANTILES = (0.5, 0.9, 0.99, 1)

router = APIRouter(tags=["monitoring"])


class LedgerMetrics(Collector):
    def __init__(self, site: Site) -> None:
        self._site = site

    def collect(self) -> list[Metric]:
        receivers = [receiver_of(url) for url in self._site.webhooks.webhook_urls]
        with self._site.ledger.read() as db:
            about = "Webhooks that no receiver has accepted yet."
            owed = GaugeMetricFamily("sipmark_webhooks_owed", about, outbox.owed(db, receivers))
            return [*_queue(db), _failures(db), *_times(db), *_audit(db), owed]


def _gauge(name: str, about: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sipmark_{name}", about, labels=labels)


def _queue(db: Connection) -> Iterator[Metric]:
    depth = _gauge("queue_depth", "Jobs that wait for a worker.", "priority")
    running = _gauge("jobs_running", "Jobs that workers have.", "priority")
    age = _gauge("queue_age_seconds", "How long the oldest open job has been open.", "priority")
    for priority, (counts, since) in batches.open_by_priority(db).items():
        label = [priority.name.lower()]
        depth.add_metric(label, counts[Status.QUEUED] + counts[Status.SENT])
        running.add_metric(label, counts[Status.RUNNING])
        age.add_metric(label, max(0, (now() - since).total_seconds()) if since else 0)
    yield from (depth, running, age)


def _failures(db: Connection) -> Metric:
    failures = _gauge("job_failures", "Jobs that have failed or were refused.", "kind", "status")
    counts = batches.failures(db)
    for labels in ((kind.value, status.value) for kind in Kind for status in batches.FAILURES):
        failures.add_metric(labels, counts[labels])
    return failures


def _times(db: Connection) -> Iterator[Metric]:
    of_latest = f"Of the latest {_LATEST} jobs of each kind:"
    work = _gauge("job_seconds", f"{of_latest} time at work.", "kind", "quantile")
    wait = _gauge("job_wait_seconds", f"{of_latest} time in the queue.", "kind", "quantile")
    for kind, jobs in batches.latest_timed(db, _LATEST).items():
        worked = sorted(job.seconds for job in jobs)
        waited = sorted(max(0, (job.started_at - job.created_at).total_seconds()) for job in jobs)
        for quantile in _QUANTILES:
            at = min(len(jobs) - 1, int(quantile * len(jobs)))
            work.add_metric([kind, str(quantile)], worked[at])
            wait.add_metric([kind, str(quantile)], waited[at])
    yield from (work, wait)


def _audit(db: Connection) -> Iterator[Metric]:
    """Both are empty until an audit has run to its end."""
    age = _gauge("audit_age_seconds", "How long ago the latest whole audit ended.")
    about = "What it found: copies and masters that were not intact, and traced found files."
    findings = _gauge("audit_findings", about, "subject")
    if audit := next((each for each in audits.recent(db, _AUDITS) if not each.cancelled), None):
        age.add_metric([], max(0, (now() - audit.ended_at).total_seconds()))
        for subject, count in audit.problems.items():
            findings.add_metric([subject], count)
    yield from (age, findings)


@router.get("/healthz", openapi_extra={"security": []})
def health(site: CurrentSite) -> dict[str, str]:
    """OK while the ledger responds: orders are accepted even if Redis is down. No token."""
    with site.ledger.read() as db:
        keys.current(db)
    return {"status": "ok"}


@router.get(
    "/metrics",
    dependencies=[Depends(require_scope(Scope.METRICS))],
    **as_file("text/plain", "Prometheus's text format."),
)
def metrics(site: CurrentSite) -> Response:
    """Scope: `metrics`."""
    return Response(generate_latest(LedgerMetrics(site)), media_type=CONTENT_TYPE_PLAIN_0_0_4)
