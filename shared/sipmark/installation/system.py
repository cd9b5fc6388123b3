"""One installation: its settings, ledger, keys and store."""

from dataclasses import dataclass
from typing import Self

from sipmark.errors import UnavailableError
from sipmark.installation.sealing import seal_old_records
from sipmark.jobs.retry import retry_outages
from sipmark.ledger import schema
from sipmark.ledger.database import Ledger
from sipmark.ledger.provenance import keys
from sipmark.runtime.keyring import Keyring
from sipmark.runtime.settings import Settings
from sipmark.storage.store import Store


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
        if wait_seconds and not system.ledger.is_sqlite:
            retry_outages(system.ledger.ping, wait_seconds)
        schema.bring_up_to_date(system.ledger)
        if with_key:
            system.keyring.get(system._current_key_id())
            seal_old_records(system.ledger, system.keyring)
        return system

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
