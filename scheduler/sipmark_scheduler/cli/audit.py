"""`sipmark audit` and `audits`."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UnavailableError, UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.app.system import System
    from sipmark.ledger.audits import AuditFinding, AuditSummary
    from sipmark.ledger.queue.results import JobReport

_AUDIT_EXAMPLES = """\b
Examples:
  sipmark audit
  sipmark audit --found crawler/
  sipmark audit --accept --repair
"""
_HEADINGS = ("Status", "Number", "Recipient", "File")
_AUDITS_EXAMPLES = """\b
Examples:
  sipmark audits
  sipmark audits 12
  sipmark audits --out reports/
  sipmark audits 12 --out reports/ --all
"""
_AUDIT_HEADINGS = ("Audit", "Started (UTC)", "What", "Changes", "Found files", "Masters", "Copies")
_FINDING_HEADINGS = ("Change", "Status", "Case", "Title", "Number", "Recipient", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_AUDIT_EXAMPLES)(audit)
    app.command(epilog=_AUDITS_EXAMPLES)(audits)


def audit(
    repair: Annotated[
        bool,
        typer.Option(
            "--repair", help="Make again what is not intact. That undoes signing and encrypting."
        ),
    ] = False,
    accept: Annotated[
        bool,
        typer.Option(
            "--accept", help="Record changed copies as good, if they carry their own mark."
        ),
    ] = False,
    found: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FOLDER", help="Also trace the files there, and open cases for yours."
        ),
    ] = None,
    password_file: options.PasswordFile = None,
    concurrency: options.Concurrency = None,
    as_json: options.AsJson = False,
) -> None:
    """Check every issued copy and every stored master, and trace found files.

    The tables list found files that are yours, and what was not intact; --json lists every copy.
    """
    from sipmark_scheduler.service.runtime import running

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    with running(settings) as stack:
        from sipmark.ledger import audits as history
        from sipmark_scheduler.operations import audit_reports
        from sipmark_scheduler.operations.audits import folders_to_search, start_audit
        from sipmark_scheduler.service.batch_runs import listing, run_recorded

        system, folders = stack.system, folders_to_search(found or ())
        with telling_of_audits(system):
            batch = start_audit(
                system, repair=repair, accept=accept, found=folders, hold=stack.hold
            )
            with output.progress("Auditing", as_json) as advance:
                jobs = run_recorded(stack, batch, advance)
                if folders:  # found files come first, and so nothing is shown before the end
                    deque(jobs, maxlen=0)
                else:
                    output.show(_copies(jobs, batch), as_json, _HEADINGS, _line)
            if folders:
                audit_reports.record_ended(system)
                output.show(_found_files(system, batch), as_json, _FINDING_HEADINGS, _finding_lines)
                output.show(_copies(listing(system, batch), batch), as_json, _HEADINGS, _line)
        with system.ledger.read() as db:
            left = history.as_left(db, history.summary(db, batch))
    if left.log_is_broken:
        output.complain(f"{audit_reports.BROKEN_LOG} See `sipmark doctor`.")
    if strangers := audit_reports.strangers_line(left):
        (output.remark if as_json else print)(strangers)
    copies, masters = (output.tally(counts) or "none" for counts in (left.copies, left.masters))
    output.remark(f"Batch {batch}. Copies: {copies}. Masters: {masters}.")
    amiss = left.not_intact, left.found_files.ours, left.found_files.unread
    raise typer.Exit(1 if any(amiss) or left.cancelled or left.log_is_broken else 0)


@contextmanager
def telling_of_audits(system: "System") -> Iterator[None]:
    """For a command that waits for an audit: no scheduler may be there to report on it."""
    from sipmark_scheduler.operations.audit_reports import conclude_ended
    from sipmark_scheduler.service import notifications

    notify = notifications.NotifySettings.load()
    notifications.register_receivers(system.ledger, notify)
    yield
    try:
        conclude_ended(system)
    finally:  # a full store is no reason to tell nobody
        if owed := notifications.send_owed(system.ledger, notify):
            output.complain(
                f"Not sent yet: {output.plural(owed, 'notification')}. A scheduler, or the next "
                "audit, tries again. `sipmark doctor --notify` tests the addresses."
            )


def _found_files(system: "System", audit: int) -> Iterator["AuditFinding"]:
    from sipmark.ledger.audits import Section, every_finding_in

    for section in (Section.OURS, Section.UNREAD):
        yield from every_finding_in(system.ledger, system.keyring, audit, section)


def _copies(jobs: Iterator["JobReport"], batch: int) -> Iterator[output.Row]:
    """The copies' findings. Those of masters are remarks, as programs expect a copy on a line."""
    from sipmark.ledger.queue.results import AuditedCopy, AuditedMaster
    from sipmark.storage import places

    for checked in (job.result for job in jobs):
        if isinstance(checked, AuditedCopy):
            yield checked.as_json() | {"batch": batch}
        elif isinstance(checked, AuditedMaster) and checked.found != "intact":
            what = f"The master of {places.name(checked.source)}, in sipmark's store"
            output.complain(f"{what}: {_explanation(checked.as_json())}")


def _line(finding: output.Row) -> Iterator[tuple[object, ...]]:
    if finding["found"] != "intact":
        file = f"{finding['output'] or 'The copy'}: {_explanation(finding)}"
        yield finding["found"], finding["number"], finding["recipient"], file


def _explanation(finding: output.Row) -> str:
    if not finding["repaired"]:
        return str(finding["reason"])
    kept = f"; the old file is kept as {finding['kept']}" if "kept" in finding else "."
    return f"{finding['reason']} Repaired{kept}"


def audits(
    audit: Annotated[
        int | None, typer.Argument(metavar="[AUDIT]", help="Show this audit's findings.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write HTML and CSV reports. Default: latest audit."),
    ] = None,
    with_intact: Annotated[
        bool, typer.Option("--all", help="List what is intact in the CSV too.")
    ] = False,
    limit: Annotated[
        int, typer.Option(metavar="N", min=1, max=10**6, help="How many audits to list.")
    ] = 20,
    as_json: options.AsJson = False,
) -> None:
    """List past audits, show findings, or write reports."""
    from sipmark.ledger import audits as history
    from sipmark_scheduler.operations import audit_reports

    if with_intact and out is None:
        raise UsageError("--all applies only to the CSV report", "Add --out DIR.")
    system = options.open_system()
    try:
        audit_reports.conclude_ended(system)
    except UnavailableError as error:
        output.complain(error)  # a full store is no reason to withhold what the ledger knows
    with system.ledger.read() as db:
        chosen = history.recent(db, limit) if audit is None else [history.summary(db, audit)]
    if not chosen:
        output.remark("No audit has ended yet. `sipmark audit` runs one.")
        raise typer.Exit(0 if out is None else 1)
    if out is not None:
        written = audit_reports.export(system, chosen[0].id, out, with_intact=with_intact)
        rows = [{"audit": chosen[0].id, "file": place} for place in written]
        output.show(rows, as_json, ("Report",), lambda row: [[row["file"]]])
    elif audit is None:
        output.show(chosen, as_json, _AUDIT_HEADINGS, _audit_lines)
    else:
        findings = history.every_finding(system.ledger, system.keyring, audit)
        output.show(findings, as_json, _FINDING_HEADINGS, _finding_lines)
        if strangers := audit_reports.strangers_line(chosen[0]):
            (output.remark if as_json else print)(strangers)
        output.remark(f"Audit {audit}: {output.tally(chosen[0].changes) or 'no findings'}.")


def _audit_lines(audit: "AuditSummary") -> Iterator[tuple[object, ...]]:
    changes = {change: count for change, count in audit.changes.items() if change != "same"}
    yield (
        audit.id,
        f"{audit.started_at:%Y-%m-%d %H:%M}",
        audit.label + (" (cancelled)" if audit.cancelled else ""),
        output.tally(changes) or "none",
        *map(output.tally, (audit.found, audit.masters, audit.copies)),
    )


def _finding_lines(finding: "AuditFinding") -> Iterator[tuple[object, ...]]:
    in_store = ", in sipmark's store" if finding.subject == "master" else ""
    file = finding.file or f"The {finding.subject}{in_store}"
    note = f"{file}: {finding.reason}" if finding.reason else file
    about = finding.change, finding.status, finding.case, "; ".join(t.title for t in finding.titles)
    for copy in (finding.subject == "found" and finding.carries) or (finding,):
        yield *about, copy.number, copy.recipient, note
