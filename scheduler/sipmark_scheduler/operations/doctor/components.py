"""Checks of what every process needs: home, ledger, keys, store and broker."""

import os
import secrets
import shlex
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from redis import ResponseError

import sipmark_migrations
from sipmark.errors import UnavailableError
from sipmark.installation.sealing import log_is_unbroken
from sipmark.installation.system import System
from sipmark.jobs.broker import Broker
from sipmark.ledger import postgresql, schema, sqlite
from sipmark.ledger.provenance import keys, seals, search
from sipmark.storage import bucket, places
from sipmark_scheduler.embedded.servers import Embedded

_LITTLE_SPACE = 1 << 30
_RECORDS_CHECKED = 20_000  # an audit checks them all


class CheckResult(NamedTuple):
    """A warning needs a look, but work can go on. A check may also raise a SipmarkError."""

    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    remedy: str | None = None


def ok(detail: str) -> CheckResult:
    return CheckResult("ok", detail)


def warning(detail: str, remedy: str) -> CheckResult:
    return CheckResult("warning", detail, remedy)


def failed(detail: str, remedy: str) -> CheckResult:
    return CheckResult("failed", detail, remedy)


def has_tables(system: System) -> bool:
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
            if encoding := postgresql.other_encoding(db):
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
    for key_id in needed:
        system.keyring.get(key_id)
    for path in map(system.keyring.path, needed):
        if path.stat().st_mode & 0o077:
            remedy = f"Run `chmod 600 {shlex.quote(str(path))}`, and consider `sipmark key rotate`."
            return warning(f"Other users may read {path}", remedy)
    return ok(f"{needed[0]} marks" + (f", and {len(needed) - 1} retired" if needed[1:] else ""))


def sealed_records(system: System) -> CheckResult:
    if not has_tables(system):
        return ok("There are no records to check yet")
    with system.ledger.read() as db:
        waiting = seals.keys_from_before_seals(db)
    if any(old and not system.keyring.sealed_note(key).exists() for key, old in waiting.items()):
        return warning("Older records have no seals yet", "Run `sipmark key seal`.")
    altered, gone = seals.recent_faults(system.ledger, system.keyring, _RECORDS_CHECKED)
    remedy = "Find out who changed the ledger, and restore it from a backup."
    if altered:
        detail = (
            f"Records that are altered or have no seal: {len(altered):,}, such as copy {altered[0]}"
        )
        return failed(detail, f"{remedy} If it is from before seals, run `sipmark key seal`.")
    if gone:
        return failed(f"Sealed records that are missing from the ledger: {gone:,}", remedy)
    if not log_is_unbroken(system.ledger):
        return failed("The sealed records are not those of the latest checkpoint", remedy)
    return ok("The newest records are as they were sealed, and none is missing")


def store(system: System) -> CheckResult:
    root = system.store.root
    if has_tables(system):
        with system.ledger.read() as db:
            samples = search.first_and_last_master(db)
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
        sqlite.check_version()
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
