"""Connecting to PostgreSQL: directly, to one of several hosts, or through a pooler."""

import re
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

NEEDS_UTF8 = "Make a database with `createdb --encoding UTF8 --template template0`, and use that."

_DEFAULTS = {"connect_timeout": 5, "keepalives_idle": 20, "tcp_user_timeout": 30_000}
_SCHEME = re.compile(r"postgres(ql)?(\+\w+)?://")
_DRIVER = "postgresql+psycopg"


def is_url(text: str) -> bool:
    return bool(_SCHEME.match(text))


def engine_for(text: str) -> tuple[sa.Engine, str]:
    """An engine, and a name for it with no password. ValueError if the URL is not understood."""
    url, parameters = _parsed(text)
    given = {*url.query, *parameters}
    parameters |= {name: value for name, value in _DEFAULTS.items() if name not in given}
    # A pooler gives each transaction any of its connections, so nothing may be left on one.
    session: dict[str, Any] = {"prepare_threshold": None, "client_encoding": "utf8"}
    engine = sa.create_engine(url, connect_args=parameters | session, pool_pre_ping=True)
    if "host" in parameters:
        return engine, f"postgresql://{parameters['host']}/{parameters.get('dbname', '')}"
    return engine, url.set(query={}).render_as_string()


def _parsed(text: str) -> tuple[sa.URL, dict[str, Any]]:
    """SQLAlchemy reads most URLs. Several hosts, or a socket in place of one, are libpq's forms."""
    import psycopg

    try:
        url = sa.make_url(text)
        if not re.search("[,%/]", url.host or ""):
            return url.set(drivername=_DRIVER), {}
    except (exc.ArgumentError, ValueError):
        pass
    try:
        parameters = psycopg.conninfo.conninfo_to_dict(_SCHEME.sub("postgresql://", text, 1))
    except psycopg.Error:
        raise ValueError from None  # its message may hold the password
    if not re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))):
        raise ValueError
    return sa.URL.create(_DRIVER), dict(parameters)


def begin_writing(db: sa.Connection, lock: int | None) -> None:
    # A process frozen in a transaction would otherwise hold its locks for ever.
    db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '20s'")
    if lock is not None:
        db.execute(sa.select(sa.func.pg_advisory_xact_lock(lock)))


def other_encoding(db: sa.Connection) -> str | None:
    """The database's encoding, if it is PostgreSQL's and not UTF-8."""
    if db.dialect.name != "postgresql":
        return None
    encoding: str = db.exec_driver_sql("SHOW server_encoding").scalar_one()
    return None if encoding == "UTF8" else encoding


def is_untranslatable(error: exc.DBAPIError) -> bool:
    """Whether some text has a character that the database's encoding lacks."""
    return getattr(error.orig, "sqlstate", None) == "22P05" and "equivalent" in str(error.orig)
