"""An audit's reports, made from the ledger: an HTML page and a CSV table."""

from collections.abc import Iterator
from functools import cache
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sipmark.app.logs import printable
from sipmark.app.sealing import make_checkpoint
from sipmark.app.system import System
from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.ledger import audit_runs, audits
from sipmark.ledger.audits import CHANGES, AuditFinding, Change, CheckedFile
from sipmark.ledger.queue import batches
from sipmark.storage import places
from sipmark_scheduler.operations import spreadsheets

if TYPE_CHECKING:
    from jinja2 import Template

_SHOWN = 200  # rows of each change in the page, about what a person reads; the table has them all
_HEADINGS = (
    *("change", "subject", "status", "before", "number", "recipient"),
    *("file", "source", "carries", "carries_recipient", "reason"),
)


def html(system: System, audit: int) -> str:
    """One file, with no script, that loads nothing."""
    with system.ledger.read() as db:
        summary = audits.summary(db, audit)
        previous = summary.previous and audits.summary(db, summary.previous)
        shown = {
            change: audits.findings(db, system.keyring, audit, [Change(change)], limit=_SHOWN)
            for change in summary.changes
        }
    return _template().render(audit=summary, previous=previous, shown=shown)


def csv_chunks(system: System, audit: int, *, with_intact: bool = False) -> Iterator[bytes]:
    """The findings, changes first, in UTF-8 with the byte-order mark that Excel wants."""
    with system.ledger.read() as db:
        summary = audits.summary(db, audit)
        if with_intact and batches.size(db, audit) < summary.checked:
            cause = f"Only the findings of audit {audit} are still kept"
            raise UsageError(cause, "Leave out --all, or choose a later audit.")
    findings = chain(
        audits.every_finding(system.ledger, system.keyring, audit, CHANGES),
        audits.every_finding(system.ledger, system.keyring, audit, [Change.SAME]),
        audits.every_intact(system.ledger, audit) if with_intact else (),
    )
    return spreadsheets.csv_chunks(chain([_HEADINGS], map(_cells, findings)))


def write(system: System, audit: int, folder: Path, *, with_intact: bool = False) -> list[Path]:
    """Write both into an empty local folder."""
    page, table = folder / f"audit-{audit}.html", folder / f"audit-{audit}.csv"
    page.write_text(html(system, audit), encoding="utf-8")
    with table.open("wb") as file:
        file.writelines(csv_chunks(system, audit, with_intact=with_intact))
    return [page, table]


def export(system: System, audit: int, out: str, *, with_intact: bool) -> list[str]:
    """Write both reports to a folder that the user names. No other file is replaced."""
    folder = places.locate(out)
    try:
        with TemporaryDirectory(prefix="sipmark-") as drafts:
            files = write(system, audit, Path(drafts), with_intact=with_intact)
            targets = {places.join(folder, file.name): file for file in files}
            for place, file in targets.items():
                if not places.put(file, place) and places.sha256(place) != places.sha256(file):
                    cause = f"{place} exists, and is not this report"
                    raise SipmarkError(cause, "Move it away, or choose another --out.")
    except OSError as error:
        cause = f"Cannot write the reports to {folder}: {error.strerror or error}"
        remedy = "Check permissions and space, or choose another --out."
        raise SipmarkError(cause, remedy) from error
    return list(targets)


def conclude_ended(system: System) -> None:
    """Record the findings of every audit that has ended, and put its reports in the store."""
    audit_runs.close_ended(system.ledger, lambda: _checkpoint(system))
    with system.ledger.read() as db:
        unreported = audit_runs.unreported(db)
    for audit in unreported:
        store(system, audit)
        with system.ledger.write() as db:
            audit_runs.set_reported(db, audit)


def _checkpoint(system: System) -> str | None:
    """None on a machine that only reads the ledger, and so has no key."""
    return str(make_checkpoint(system.ledger, system.keyring)) if system.keyring.ids() else None


def store(system: System, audit: int) -> None:
    try:
        with TemporaryDirectory(prefix="sipmark-") as folder:
            for file in write(system, audit, Path(folder)):
                places.put(file, system.store.place("reports", file.name), replace=True)
    except OSError as error:
        raise UnavailableError(
            f"Cannot keep the reports of audit {audit} in the store: {error.strerror or error}",
            "Free some disk space, or check the store's permissions.",
        ) from error


def _cells(checked: CheckedFile) -> list[object]:
    carried = checked.carries if isinstance(checked, AuditFinding) else ()
    cells = vars(checked) | {
        "carries": " ".join(str(copy.number) for copy in carried),
        "carries_recipient": " | ".join(copy.recipient or "" for copy in carried),
    }
    return [cells.get(name) or "" for name in _HEADINGS]


@cache
def _template() -> "Template":
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "text": printable,
        "amount": "{:,}".format,
        "moment": "{:%Y-%m-%d %H:%M} UTC".format,
    }
    return environment.from_string(Path(__file__).with_name("audit_report.html").read_text("utf-8"))
