"""An audit's reports, made from the ledger: an HTML page and a CSV table."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from sipmark.app.logs import printable
from sipmark.app.sealing import make_checkpoint
from sipmark.app.system import System
from sipmark.errors import SipmarkError, UnavailableError, UsageError
from sipmark.ledger import audit_runs, audits
from sipmark.ledger.audits import CHANGES, AuditFinding, AuditSummary, Change, CheckedFile, Section
from sipmark.ledger.database import Connection
from sipmark.ledger.queue import batches
from sipmark.scratch import scratch_folder
from sipmark.storage import places
from sipmark_scheduler.operations import spreadsheets

if TYPE_CHECKING:
    from jinja2 import Template

_SHOWN = 200  # rows of each section in the page, about what a person reads; the table has them all
_COLUMNS = (
    *("change", "subject", "status", "before", "number", "recipient"),
    *("file", "source", "carries", "carries_recipient", "reason", "title", "case"),
)
BROKEN_LOG = "The log of seals is broken, so no checkpoint was signed."
HEADINGS = {
    Section.OURS: "Found files that are yours",
    Section.WRONG: "Not intact",
    Section.UNREAD: "Other found files that need a look",
    Section.MENDED: "Put right",
}


def html(system: System, audit: int) -> str:
    """One file, with no script, that loads nothing."""
    with system.ledger.read() as db:
        summary = audits.summary(db, audit)
        previous = summary.previous and audits.summary(db, summary.previous)
        sizes = audits.section_sizes(db, summary)
        shown = {section: _first_of(db, system, audit, section) for section in sizes}
        left = audits.as_left(db, summary)
        previous = audits.as_left(db, previous) if previous else None
    return _template().render(
        audit=left,
        previous=previous,
        sizes=sizes,
        shown=shown,
        headings=HEADINGS,
        headline=headline(summary, sizes),
        strangers=strangers_line(summary),
    )


def _first_of(db: Connection, system: System, audit: int, section: Section) -> list[AuditFinding]:
    """What has changed comes first."""
    found = partial(audits.findings, db, system.keyring, audit, section=section, limit=_SHOWN)
    return [*found(CHANGES), *found([Change.SAME])][:_SHOWN]


def headline(audit: AuditSummary, sizes: Mapping[Section, int]) -> str:
    """What is wrong now, in a sentence or two."""
    words = {
        Section.OURS: ("found file is yours", "found files are yours"),
        Section.WRONG: ("copy or master is not intact", "copies or masters are not intact"),
        Section.UNREAD: ("found file was not read whole", "found files were not read whole"),
    }
    said = [f"{n:,} {words[section][n > 1]}." for section in words if (n := sizes.get(section, 0))]
    return " ".join([*said, BROKEN_LOG] if audit.log_is_broken else said) or "Nothing is wrong now."


def strangers_line(audit: AuditSummary) -> str | None:
    if not (count := audit.found_files.strangers):
        return None
    files = "file is a stranger's" if count == 1 else "files are strangers'"
    return f"{count:,} found {files}, with no title or mark of yours."


def csv_chunks(system: System, audit: int, *, with_intact: bool = False) -> Iterator[bytes]:
    """The findings, in the page's order, in UTF-8 with the byte-order mark that Excel wants."""
    with system.ledger.read() as db:
        summary = audits.summary(db, audit)
        if with_intact and batches.size(db, audit) < summary.checked:
            cause = f"Only the findings of audit {audit} are still kept"
            raise UsageError(cause, "Leave out --all, or choose a later audit.")
    findings = chain(
        audits.every_finding(system.ledger, system.keyring, audit),
        audits.every_intact(system.ledger, audit) if with_intact else (),
    )
    return spreadsheets.csv_chunks(chain([_COLUMNS], map(_cells, findings)))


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
        with scratch_folder() as drafts:
            files = write(system, audit, drafts, with_intact=with_intact)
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


def record_ended(system: System) -> None:
    """Record the findings of every audit that has ended."""
    audit_runs.close_ended(system.ledger, lambda: _checkpoint(system))


def conclude_ended(system: System) -> None:
    """Record the findings of every audit that has ended, and put its reports in the store."""
    record_ended(system)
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
        with scratch_folder() as folder:
            for file in write(system, audit, folder):
                places.put(file, system.store.place("reports", file.name), replace=True)
    except OSError as error:
        raise UnavailableError(
            f"Cannot keep the reports of audit {audit} in the store: {error.strerror or error}",
            "Free some disk space, or check the store's permissions.",
        ) from error


def _cells(checked: CheckedFile) -> list[object]:
    carried = checked.carries if isinstance(checked, AuditFinding) else ()
    titles = checked.titles if isinstance(checked, AuditFinding) else ()
    cells = vars(checked) | {
        "title": " | ".join(each.title for each in titles),
        "carries": " ".join(str(copy.number) for copy in carried),
        "carries_recipient": " | ".join(copy.recipient or "" for copy in carried),
    }
    return [cells.get(name) or "" for name in _COLUMNS]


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
