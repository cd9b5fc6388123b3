"""With this folder on PYTHONPATH, each Python process runs the simulations named in SIMULATED."""

import os
import sys


def spawn():
    """As on macOS: processes are spawned, and forking one would be a fault."""
    import multiprocessing

    from billiard import context, get_context

    context._default_context._default_context = get_context("spawn")
    multiprocessing.set_start_method("spawn")
    del os.fork


def old_sqlite():
    """As on RHEL 9. Python's own SQLite claims to be 3.34, and must not be used."""
    import sqlite3.dbapi2

    for module in (sqlite3, sqlite3.dbapi2):
        module.sqlite_version, module.sqlite_version_info = "3.34.1", (3, 34, 1)
        del module.connect


def no_pysqlite3():
    sys.modules["pysqlite3"] = None


for simulation in os.environ["SIMULATED"].split():
    globals()[simulation]()
