"""The ledger's tables, a module to a subject. Alembic finds every module in this package."""

import importlib
import pkgutil


def load_all() -> None:
    """Make `Base.metadata` know every table."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
