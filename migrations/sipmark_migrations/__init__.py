"""The ledger's Alembic migrations. A revision's id is the number that starts its file's name."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from alembic.config import Config
    from sqlalchemy import Connection

_HERE = Path(__file__).parent


def revisions() -> list[str]:
    """Oldest first, and found without loading Alembic."""
    return sorted(file.name[1:5] for file in (_HERE / "versions").glob("r[0-9]*.py"))


def configuration(connection: "Connection") -> "Config":
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_HERE).replace("%", "%%"))
    return config


def move(connection: "Connection", revision: str, *, up: bool) -> None:
    from alembic import command

    (command.upgrade if up else command.downgrade)(configuration(connection), revision)
