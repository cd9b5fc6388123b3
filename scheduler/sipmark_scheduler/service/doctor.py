"""Health checks of an installation. Each fault is reported once, with its remedy.

First come the parts that every process needs, and then whether work gets done. `_CHECKS` at the end
lists them all.
"""

import os
import secrets
import shlex
import shutil
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from redis import ResponseError

import sipmark_migrations
from sipmark.app.sealing import check_log
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.client import REQUESTS
from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.evidence.checkpoints import Checkpoint
from sipmark.jobs.broker import Broker
from sipmark.jobs.kinds import Kind
from sipmark.ledger import audit_runs, copies, database, keys, schema, seals
from sipmark.ledger import audits as history
from sipmark.ledger.database import current_time
from sipmark.ledger.queue import batches
from sipmark.records import Status
from sipmark.storage import bucket, places
from sipmark_scheduler.operations.audits import AuditSettings, is_ahead
from sipmark_scheduler.service import notifications, presence
from sipmark_scheduler.service.servers import Embedded
from sipmark_scheduler.streams.exchange import StreamSettings
from sipmark_scheduler.streams.requests import Roots

_LITTLE_SPACE = 1 << 30  # a batch of a few large titles would fill it
_RECORDS_CHECKED = 20_000  # an audit checks them all
_GRACE = timedelta(minutes=10)  # for a nightly audit to start, as a scheduler may be restarting


class CheckResult(NamedTuple):
    """A warning needs a look, but work can go on. A check may also raise a SipmarkError."""

    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    remedy: str | None = None


_NO_TABLES = CheckResult("skipped", "The ledger is not set up yet")
_EMBEDDED = CheckResult("skipped", "With no broker set, each command does its own work")


def run_checks(
    load: Callable[[], Settings], role: str | None, checkpoint: Checkpoint | None = None
) -> Iterator[tuple[str, CheckResult]]:
    """Each check's name and result. With a role, only what such a process on this host needs."""
    try:
        system = System.at(load())
    except SipmarkError as error:
        subject = "settings" if isinstance(error, UsageError) else "home"
        yield subject, failed(error.cause, error.remedy)
        return
    reported: dict[str, str] = {}
    kept = {"seals": partial(sealed_records, kept=checkpoint)} if checkpoint else {}
    for name, check in (_CHECKS[role] | kept).items():
        try:
            result = check(system)
        except SipmarkError as error:
            first = reported.setdefault(error.cause, name)
            result = failed(error.cause, error.remedy)
            if first != name:
                result = CheckResult("skipped", f"It needs the {first}")
        except OSError as error:
            result = failed(
                f"Cannot use {error.filename}: {error.strerror}", "Check its permissions."
            )
        yield name, result


def ok(detail: str) -> CheckResult:
    return CheckResult("ok", detail)


def warning(detail: str, remedy: str) -> CheckResult:
    return CheckResult("warning", detail, remedy)


def failed(detail: str, remedy: str) -> CheckResult:
    return CheckResult("failed", detail, remedy)


def _has_tables(system: System) -> bool:
    """False before the ledger's first use, and while it needs a migration."""
    return _revision(system) == sipmark_migrations.revisions()[-1]


def home(system: System) -> CheckResult:
    return _folder(system.settings.home, "SIPMARK_HOME")


def ledger(system: System) -> CheckResult:
    name, found, known = system.ledger.name, _revision(system), sipmark_migrations.revisions()
    if not system.ledger.is_sqlite:
        with system.ledger.read() as db:
            if found == schema.EMPTY:
                schema.check_encoding(db)
            if encoding := database.other_encoding(db):
                detail = f"{name} is in {encoding}, so some names and titles need UTF-8"
                return warning(detail, "Back it up, and restore it into a database in UTF-8.")
    if found == known[-1]:
        return ok(f"{name}, at revision {found}")
    if found == schema.EMPTY:
        return ok(f"{name} is empty, and is set up on first use")
    if found in known:
        return warning(f"{name} is at revision {found} of {known[-1]}", "Run `sipmark migrate`.")
    return failed(f"{name} is at revision {found}, from a later release", "Upgrade sipmark.")


def key(system: System) -> CheckResult:
    needed: list[str] = []
    if _revision(system) != schema.EMPTY:
        with system.ledger.read() as db:
            needed = keys.all_ids(db)
    if not needed:
        return ok("The ledger has no key yet, and gets one on first use")
    if _has_tables(system):
        with system.ledger.read() as db:
            lost = seals.lost_keys(db, system.keyring)
        needed = [key_id for key_id in needed if key_id not in lost]
    for key_id in needed:
        try:
            system.keyring.get(key_id)
        except UnavailableError as error:
            remedy = f"{error.remedy} If it is gone for good, see `sipmark key lost --help`."
            raise UnavailableError(error.cause, remedy) from error
    for path in map(system.keyring.path, needed):
        if path.stat().st_mode & 0o077:
            remedy = f"Run `chmod 600 {shlex.quote(str(path))}`, and consider `sipmark key rotate`."
            return warning(f"Other users may read {path}", remedy)
    return ok(f"{needed[0]} marks" + (f", and {len(needed) - 1} retired" if needed[1:] else ""))


def sealed_records(system: System, kept: Checkpoint | None = None) -> CheckResult:
    """`kept` is a checkpoint from outside the ledger, which whoever can write there cannot undo."""
    if not _has_tables(system):
        if kept:
            remedy = "Check SIPMARK_HOME and SIPMARK_DATABASE_URL, or run `sipmark migrate`."
            return failed("There are no records to compare with the checkpoint", remedy)
        return ok("There are no records to check yet")
    with system.ledger.read() as db:
        if not kept and seals.predates_seals(db, system.keyring):
            return warning("Older records have no seals yet", "Run `sipmark key seal`.")
        if current := keys.current(db):
            system.keyring.get(current)
        signers = seals.signers(db, system.keyring).values()
    report = check_log(system.ledger, system.keyring)
    remedy = "Find out who changed the ledger, and restore it from a backup."
    if report.fault:
        return failed(report.fault, report.remedy)
    if altered := seals.recent_faults(system.ledger, system.keyring, _RECORDS_CHECKED):
        detail = (
            f"Records that are altered or have no seal: {len(altered):,}, such as copy {altered[0]}"
        )
        return failed(detail, f"{remedy} If it is an earlier release's, run `sipmark key seal`.")
    if kept and not (kept.is_genuine and kept.signer.hex() in signers):
        return failed("None of your keys signed that checkpoint", "Give one of this ledger.")
    if kept and not kept.begins(report.tree):
        return failed(f"The log does not extend the checkpoint of {kept.made_at}", remedy)
    if report.accepted:
        detail = f"Faults of the log that were accepted: {len(report.accepted):,}."
        return warning(f"{detail} {report.accepted[0]}", "Keep the earlier checkpoints.")
    extends = f", and the log extends the checkpoint of {kept.made_at}" if kept else ""
    return ok(f"The newest records are as they were sealed, none is missing{extends}")


def store(system: System) -> CheckResult:
    root = system.store.root
    if _has_tables(system):
        with system.ledger.read() as db:
            samples = copies.first_and_last_master(db)
        for master in map(system.store.master, samples):
            if not places.exists(master):
                remedy = "Check SIPMARK_STORE, restore a backup, or run `sipmark audit --repair`."
                return failed(f"The store lacks {master}", remedy)
    if not places.is_remote(root):
        return _folder(Path(root), "SIPMARK_STORE")
    probe = system.store.place("incoming", f"doctor-{secrets.token_hex(8)}")
    try:
        with tempfile.NamedTemporaryFile() as empty:
            places.put(Path(empty.name), probe)
        places.remove(probe)
    except OSError as error:
        return failed(
            f"Cannot write to {root}: {error.strerror}", "Check the bucket and its policy."
        )
    unconditional = "" if bucket.writes_conditionally(root) else ", without conditional writes"
    return ok(f"{root} can be written{unconditional}")


def broker(system: System) -> CheckResult:
    if not (url := system.settings.broker_url):
        with Embedded(system.settings, with_worker=False) as embedded:
            embedded.wait_for_broker()
        return ok("None is set, and the embedded one starts")
    Broker(url).ping()
    about = _about_redis(Broker(url))
    if (version := about.get("redis_version")) is None:
        return ok("Redis answers, but does not tell its version")
    version = str(version)
    if tuple(map(int, version.split(".")[:2])) < (6, 2):
        return failed(f"Redis {version} is too old for the streams", "Use 6.2 or later.")
    if about.get("maxmemory") and about.get("maxmemory_policy", "").startswith("allkeys"):
        detail = "Redis may drop requests and answers when its memory is full"
        return warning(detail, "Set its maxmemory-policy to noeviction.")
    return ok(f"Redis {version}")


def _about_redis(broker: Broker) -> dict[str, Any]:
    """INFO is among the commands that hosted services and ACLs deny. HELLO tells less."""
    with broker.reaching() as redis:
        with suppress(ResponseError):
            return dict(redis.info())
        with suppress(ResponseError):
            hello = redis.execute_command("HELLO")  # type: ignore[no-untyped-call]
            if isinstance(hello, list):
                hello = dict(zip(hello[::2], hello[1::2], strict=True))
            return {"redis_version": hello[b"version"].decode()}
    return {}


def _revision(system: System) -> str:
    if system.ledger.is_sqlite:
        database.check_sqlite_version()
    # Connecting would make the file.
    if system.ledger.is_sqlite and not os.path.lexists(file := str(system.ledger.name)):
        if Path(file).parent != system.settings.home and not Path(file).parent.is_dir():
            raise UnavailableError(f"There is no folder for {file}", "Check SIPMARK_DATABASE_URL.")
        return schema.EMPTY
    with system.ledger.read() as db:
        return schema.revision(db)


def _folder(folder: Path, setting: str) -> CheckResult:
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        remedy = f"Free some disk space, check its permissions, or set {setting}."
        return failed(f"Cannot write in {existing}: {error.strerror}", remedy)
    free = shutil.disk_usage(existing).free
    if free < _LITTLE_SPACE:
        return warning(f"{folder} has only {free >> 20} MB free", "Free some disk space.")
    return ok(f"{folder}, with {free >> 30:,} GB free")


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
    if _has_tables(system):
        with system.ledger.read() as db:
            busy = batches.busy_workers(db)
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
    if not _has_tables(system):
        return _NO_TABLES
    with system.ledger.read() as db:
        counts = batches.open_jobs(db)
        failures = batches.failures(db)[Kind.EMBED, Status.FAILED]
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
    if not _has_tables(system):
        return _NO_TABLES
    with system.ledger.read() as db:
        now, since = current_time(db), audit_runs.served_until(db)
        latest = next(iter(history.recent(db, 1)), None)
        open_findings = history.open_findings(db, latest) if latest else 0
        scheduled = settings.as_published(db)
    due = scheduled.next_audit(since or now)
    if due and since and is_ahead(since, now):
        detail = f"The last nightly audit is dated {since:%Y-%m-%d %H:%M} UTC, in the future"
        return warning(detail, "Check the clock. A running scheduler starts one at once.")
    if due and due < now - _GRACE:
        remedy = "Start `sipmark scheduler`, or check the last audit with `sipmark status`."
        return warning(f"The nightly audit of {due:%Y-%m-%d %H:%M} UTC has not started", remedy)
    if latest and open_findings:
        detail = f"Findings of the latest audit: {open_findings:,}"
        return warning(detail, f"See `sipmark audits {latest.id}`.")
    whose = "" if scheduled == settings else " (by the scheduler's settings, not this shell's)"
    if due is None:
        return ok(f"The nightly audit is off{whose}")
    return ok(f"A scheduler starts the next at {due:%Y-%m-%d %H:%M} UTC{whose}")


def notified(system: System) -> CheckResult:
    settings = notifications.NotifySettings.load()
    if not settings.notify_urls:
        return ok("SIPMARK_NOTIFY_URLS is not set, so nobody is told what an audit finds")
    if _has_tables(system) and (owed := notifications.owed(system.ledger, settings)):
        return warning(f"Not sent yet: {owed:,}", "`sipmark doctor --notify` tests the addresses.")
    return ok(f"Addresses: {len(settings.notify_urls)}. `sipmark doctor --notify` tests them")


def trial_message() -> CheckResult:
    try:
        settings = notifications.NotifySettings.load()
    except UsageError as error:
        return failed(error.cause, error.remedy)
    if not settings.notify_urls:
        return failed("There is no address to send it to", "Set SIPMARK_NOTIFY_URLS.")
    if refused := ", ".join(map(str, notifications.send_trial(settings))):
        remedy = "Check it in SIPMARK_NOTIFY_URLS. `apprise -vv -b test ADDRESS` shows the answer."
        return failed(f"It was not accepted at address {refused}", remedy)
    return ok("It was sent to every address")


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


Check = Callable[[System], CheckResult]

_COMPONENTS: dict[str, Check] = {
    "home": home,
    "ledger": ledger,
    "key": key,
    "store": store,
    "broker": broker,
}
_CHECKS: dict[str | None, dict[str, Check]] = {
    "worker": _COMPONENTS,
    "scheduler": _COMPONENTS | {"scheduler": own_scheduler},
    None: _COMPONENTS
    | {"scheduler": scheduler, "workers": workers, "jobs": jobs}
    | {"seals": sealed_records}
    | {"audits": audits, "notifications": notified, "streams": streams},
}
