"""One installation: its settings, ledger, keys and store, and how it recovers from a crash."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from sipmark import scratch
from sipmark.app.sealing import take_over
from sipmark.app.settings import Settings
from sipmark.errors import UnavailableError
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import keys, schema
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import dispatching
from sipmark.storage.keyring import Keyring
from sipmark.storage.places import discard_drafts
from sipmark.storage.store import Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    settings: Settings
    ledger: Ledger
    keyring: Keyring
    store: Store

    @classmethod
    def at(cls, settings: Settings) -> Self:
        """The parts, with nothing checked or made but the home folder."""
        home = settings.home
        try:
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise UnavailableError(
                f"Cannot make the home folder {home}: {error.strerror}",
                "Set SIPMARK_HOME to a folder that you can write to.",
            ) from error
        store = Store(settings.store or str(home / "store"), home / "cache")
        ledger = Ledger(settings.database_url or home / "ledger.sqlite3", store.root)
        return cls(settings, ledger, Keyring(home / "keys"), store)

    @classmethod
    def open(
        cls, settings: Settings | None = None, *, with_key: bool = True, wait_seconds: float = 0
    ) -> Self:
        """Bring the schema up to date, make the key on first use, and check that it is here.

        Waits up to `wait_seconds` for a database server that cannot be reached.
        """
        system = cls.at(settings or Settings.load())
        system.sweep()
        if wait_seconds and not system.ledger.is_sqlite:
            retry_outages(system.ledger.ping, wait_seconds)
        schema.bring_up_to_date(system.ledger)
        if with_key:
            system.keyring.get(system._current_key_id())
            take_over(system.ledger, system.keyring)
        return system

    def sweep(self) -> None:
        """Remove what killed commands and jobs have left, as it may hold keys and names."""
        scratch.sweep()
        scratch.sweep(self.settings.home)

    def _current_key_id(self) -> str:
        with self.ledger.read() as db:
            if key_id := keys.current(db):
                return key_id
        with self.ledger.write(alone="keys") as db:
            if not (key_id := keys.current(db)):
                # An operator may have put a key in the home before the first run.
                present = self.keyring.ids()
                key = self.keyring.get(present[0]) if len(present) == 1 else self.keyring.create()
                keys.make_current(db, key_id := key.id)
            return key_id


def recover(
    system: System,
    lost: Sequence[dispatching.Running],
    reason: str | None,
    *,
    final: bool = False,
    lapsed: bool = False,
) -> None:
    """Take jobs back from a lost worker, and clear away the drafts that it left.

    A reason counts against each job's attempts; `final` says that no attempt is left. With
    `lapsed`, a job whose lease was renewed in the meantime is left alone.
    """
    if not lost:
        return
    attempts = 1 if final else system.settings.attempts
    with system.ledger.write() as db:
        if lapsed:
            still = {job.job for job in dispatching.lapsed(db)}
            lost = [job for job in lost if job.job in still]
        statuses = [dispatching.take_back(db, job, reason, attempts) for job in lost]
    system.sweep()
    for job, status in zip(lost, statuses, strict=True):
        if status is not None:
            discard_drafts(job.output, job.job, job.claim, system.store.cache)
            log.info("Job taken back", extra={"job": job.job, "status": status, "reason": reason})
