"""Alembic's entry point: on the caller's connection, or else on the ledger of the settings."""

from typing import Any, Literal

from alembic import context
from sqlalchemy import Connection, TypeDecorator

from sipmark.ledger import models
from sipmark.ledger.models.base import Base


def _plain_type(kind: str, item: Any, _: object) -> str | Literal[False]:
    """Revisions name SQLAlchemy's own types, so that they hold when the models move on."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl_instance!r}"
    return False


def _migrate(connection: Connection) -> None:
    models.load_all()
    context.configure(
        connection=connection,
        target_metadata=Base.metadata,
        render_as_batch=True,
        render_item=_plain_type,
    )
    with context.begin_transaction():
        context.run_migrations()


if given := context.config.attributes.get("connection"):
    _migrate(given)
else:
    from sipmark.app.settings import Settings
    from sipmark.app.system import System

    with System.at(Settings.load()).ledger.write(alone="schema") as own:
        _migrate(own)
