"""What one worker process keeps at hand from job to job."""

from pathlib import Path

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.system import System
from sipmark_worker.layouts import Layouts
from sipmark_worker.preparing import PreparationLock
from sipmark_worker.stencils import Stencils


class WorkerContext:
    def __init__(self, system: System, lock: PreparationLock | None = None) -> None:
        self.system = system
        self.passwords = system.settings.passwords()
        self.catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
        self.layouts = Layouts(system)
        lock = lock or PreparationLock(system.ledger)
        self.stencils = Stencils(system, self.layouts, self.passwords, lock)
        # Folders with new names in them, to be synced before the ledger hears of those.
        self.unsynced: set[Path] = set()

    def start_bundle(self) -> None:
        self.catalogue.refresh()
        self.layouts.refresh()
        self.stencils.forget_failures()
