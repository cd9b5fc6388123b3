"""Checks that work gets done: schedulers, workers, jobs, audits and streams."""

import socket
from datetime import timedelta

from redis import ResponseError

from sipmark.client import REQUESTS
from sipmark.installation.system import System
from sipmark.jobs.broker import Broker
from sipmark.jobs.contracts import Kind, Status
from sipmark.ledger.audits import history, runs
from sipmark.ledger.database import current_time
from sipmark.ledger.queue import batches, statistics
from sipmark.storage import places
from sipmark_scheduler.dispatch import presence
from sipmark_scheduler.operations.audit.schedule import AuditSettings
from sipmark_scheduler.operations.doctor.components import (
    CheckResult,
    failed,
    has_tables,
    ok,
    warning,
)
from sipmark_scheduler.streams.exchange import StreamSettings
from sipmark_scheduler.streams.roots import Roots

_NO_TABLES = CheckResult("skipped", "The ledger is not set up yet")
_EMBEDDED = CheckResult("skipped", "With no broker set, each command does its own work")
_GRACE = timedelta(minutes=10)


def scheduler(system: System) -> CheckResult:
    if not (url := system.settings.broker_url):
        return _EMBEDDED
    if hosts := presence.hosts(Broker(url)):
        return ok(f"Running on {', '.join(hosts)}")
    return warning(
        "No scheduler runs, so no audit starts and no request is answered",
        "Start `sipmark scheduler`.",
    )


def own_scheduler(system: System) -> CheckResult:
    url, host = system.settings.broker_url, socket.gethostname()
    if not url:
        return _EMBEDDED
    if host in presence.hosts(Broker(url)):
        return ok(f"Running on {host}")
    return failed(f"No scheduler runs on {host}", "Start `sipmark scheduler`, or read its log.")


def workers(system: System) -> CheckResult:
    if not (url := system.settings.broker_url):
        return _EMBEDDED
    if has_tables(system):
        with system.ledger.read() as db:
            busy = statistics.busy_workers(db)
        if busy:
            return ok(f"{busy} at work")
    # An idle worker leaves no trace in the ledger, but it waits on Redis for its next job.
    with Broker(url).reaching() as redis:
        try:
            own_database = str(redis.client_info()["db"])
            clients = [client for client in redis.client_list() if client["db"] == own_database]
        except ResponseError:  # hosted services deny the command, or remove it
            return CheckResult("skipped", "None is at work, and Redis does not show idle ones")
    if idle := sum(client["cmd"] == "brpop" for client in clients):
        return ok(f"{idle} waiting for jobs")
    return warning("No worker is listening", "Start `sipmark worker`.")


def jobs(system: System) -> CheckResult:
    if not has_tables(system):
        return _NO_TABLES
    with system.ledger.read() as db:
        counts = batches.open_jobs(db)
        failures = statistics.failures(db)[Kind.EMBED, Status.FAILED]
    summary = f"{counts['queued'] + counts['sent']:,} queued, {counts['running']:,} running"
    if failures:
        remedy = "`sipmark status BATCH` says why, and `sipmark retry` queues them again."
        return warning(f"{summary}, {failures:,} failed", remedy)
    return ok(summary)


def audits(system: System) -> CheckResult:
    settings = AuditSettings.load()
    for folder in settings.audit_found:
        if not places.is_remote(folder) and not places.exists(folder):
            return warning(f"There is no {folder}", "Make it, or correct SIPMARK_AUDIT_FOUND.")
    if not has_tables(system):
        return _NO_TABLES
    with system.ledger.read() as db:
        now, since = current_time(db), runs.served_until(db)
        latest = next(iter(history.recent(db, 1)), None)
        scheduled = settings.as_published(db)
    due = scheduled.next_audit(since or now)
    if due and due < now - _GRACE:
        remedy = "Start `sipmark scheduler`, or check the last audit with `sipmark status`."
        return warning(f"The nightly audit of {due:%Y-%m-%d %H:%M} UTC has not started", remedy)
    if latest and (open_findings := sum(latest["changes"].get(c, 0) for c in history.STANDING)):
        detail = f"Findings of the latest audit: {open_findings:,}"
        return warning(detail, f"See `sipmark audits {latest['audit']}`.")
    whose = "" if scheduled == settings else " (by the scheduler's settings, not this shell's)"
    if due is None:
        return ok(f"The nightly audit is off{whose}")
    return ok(f"A scheduler starts the next at {due:%Y-%m-%d %H:%M} UTC{whose}")


def streams(system: System) -> CheckResult:
    StreamSettings.load()
    Roots(system)
    url, roots = system.settings.broker_url, system.settings.roots
    if not roots:
        return ok("SIPMARK_ROOTS is not set, so other services' requests are refused")
    for root in map(places.locate, roots):
        if root == "/":
            return warning("Requests may read and write anywhere", "Narrow SIPMARK_ROOTS.")
        if not places.is_remote(root) and not places.is_folder(root):
            return warning(f"There is no folder {root}", "Make it, or correct SIPMARK_ROOTS.")
    if not url:
        return warning("No other service can reach the embedded broker", "Set SIPMARK_BROKER_URL.")
    with Broker(url).reaching() as redis:
        waiting = redis.xlen(REQUESTS) if redis.type(REQUESTS) == b"stream" else 0
    return ok(f"{waiting:,} waiting; paths are limited to {', '.join(roots)}")
