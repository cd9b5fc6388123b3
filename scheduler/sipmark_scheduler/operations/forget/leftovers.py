"""Where a name lingers once the ledger's rows are clean: files, answers, and old pages."""

import json
from typing import Any

from sqlalchemy import select

from sipmark.client import RESULTS
from sipmark.errors import UnavailableError
from sipmark.installation.system import System
from sipmark.jobs.broker import Broker
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.audits import Audit, Finding
from sipmark.storage import places
from sipmark.storage.store import Store
from sipmark_scheduler.operations.audit import reports
from sipmark_scheduler.operations.forget.mentions import worded_tables
from sipmark_scheduler.operations.forget.names import Name
from sipmark_scheduler.operations.mark.sources import walk

_PAGE = 1000


def rewrite_audit_reports(system: System) -> int:
    """All that have findings: drawing them afresh is surer than searching them for the name."""
    with system.ledger.read() as db:
        has_findings = select(Finding.id).where(Finding.audit_id == Audit.id).exists()
        audits = db.scalars(select(Audit.id).where(has_findings)).all()
    for audit in audits:
        reports.store(system, audit)
    return len(audits)


def rename_uploads(store: Store, name: Name) -> int:
    """Found files keep the names that they came with. Their jobs already have the new ones."""
    shelf, renamed = store.place("found"), 0
    for file in walk(shelf, suffixes=("",)) if places.is_folder(shelf) else ():
        if file.fault:
            raise file.fault
        *folders, old = file.parts
        if name.is_in(old):
            with places.local_file(file.place) as content:
                places.put(content, places.join(shelf, *folders, name.without(old)))
            places.remove(file.place)
            renamed += 1
    return renamed


def delete_answers(broker: Broker, name: Name) -> int:
    """An entry cannot be edited. Asking again under its key gives the answer without the name."""
    deleted, after = 0, "-"
    with broker.reaching() as redis:
        while redis.type(RESULTS) == b"stream":
            page: Any = redis.xrange(RESULTS, after, count=_PAGE)
            if naming := [entry for entry, fields in page if _names(fields.get(b"json"), name)]:
                deleted += redis.xdel(RESULTS, *naming)
            if len(page) < _PAGE:
                break
            after = f"({page[-1][0].decode()}"
    return deleted


def _names(text: bytes | None, name: Name) -> bool:
    try:
        answer = json.loads(text or "null")
        return bool(name.without_in_json(answer) != answer)
    except (ValueError, RecursionError):
        return False


def clear_old_pages(ledger: Ledger) -> None:
    """Have the database let go of the rows as they were."""
    with ledger.read() as db:
        if ledger.is_sqlite:
            db.exec_driver_sql("VACUUM")
            if db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]:
                raise UnavailableError("The ledger is too busy to empty its log", "Wait a moment.")
        else:
            # The planner's statistics keep samples of the values too.
            tables = ", ".join(f'"{table.name}"' for table in worded_tables())
            alone = db.execution_options(isolation_level="AUTOCOMMIT")
            alone.exec_driver_sql(f"VACUUM (ANALYZE) {tables}")
