"""`sipmark audit` and `audits`."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UnavailableError, UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.audits import AuditFinding, AuditSummary
    from sipmark_scheduler.service.runtime import Stack

_AUDIT_EXAMPLES = """\b
Examples:
  sipmark audit
  sipmark audit --repair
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
_FINDING_HEADINGS = ("Change", "Status", "Number", "Recipient", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_AUDIT_EXAMPLES)(audit)
    app.command(epilog=_AUDITS_EXAMPLES)(audits)


def audit(
    repair: Annotated[
        bool,
        typer.Option("--repair", help="Repair what is not intact, and keep the replaced files."),
    ] = False,
    password_file: options.PasswordFile = None,
    concurrency: options.Concurrency = None,
    as_json: options.AsJson = False,
) -> None:
    """Check every issued copy and every stored master.

    The table lists what was not intact; --json lists every copy.
    """
    from sipmark_scheduler.service.runtime import running

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    copies: Counter[str] = Counter()
    masters: Counter[str] = Counter()
    with running(settings) as stack:
        from sipmark.ledger import audits as history
        from sipmark_scheduler.operations.audit_reports import conclude_ended
        from sipmark_scheduler.operations.audits import start_audit

        batch = start_audit(stack.system, repair=repair, hold=stack.hold)
        output.show(_findings(stack, batch, copies, masters, as_json), as_json, _HEADINGS, _line)
        conclude_ended(stack.system)
        with stack.system.ledger.read() as db:
            log_is_broken = history.summary(db, batch).log_is_broken
    if log_is_broken:
        output.complain(
            "The log of seals is broken, so no checkpoint was signed. See `sipmark doctor`."
        )
    found = f"Copies: {output.tally(copies) or 'none'}. Masters: {output.tally(masters) or 'none'}."
    output.remark(f"Batch {batch}. {found}")
    raise typer.Exit(
        0 if {*copies, *masters} <= {"intact", "repaired"} and not log_is_broken else 1
    )


def _findings(
    stack: "Stack", batch: int, copies: Counter[str], masters: Counter[str], as_json: bool
) -> Iterator[output.Row]:
    """The copies' findings. Those of masters are remarks, as each line of JSON is a copy."""
    from sipmark.ledger.queue.results import AuditedCopy, AuditResult
    from sipmark_scheduler.service.batch_runs import run_recorded

    with output.progress("Auditing", as_json) as advance:
        for report in run_recorded(stack, batch, advance):
            finding = report.result_as(AuditResult)
            of_copy = isinstance(finding, AuditedCopy)
            counts = copies if of_copy else masters
            counts["repaired" if finding.repaired else finding.status] += 1
            if of_copy:
                yield finding.as_json() | {"batch": batch}
            elif finding.found != "intact":
                output.complain(
                    f"The master of {finding.source}: {_explanation(finding.as_json())}"
                )


def _line(finding: output.Row) -> Iterator[tuple[object, ...]]:
    if finding["found"] != "intact":
        file = f"{finding['output']}: {_explanation(finding)}"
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
        findings = history.every_finding(system.ledger, system.keyring, audit, list(history.Change))
        output.show(findings, as_json, _FINDING_HEADINGS, _finding_lines)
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
    file = finding.file or f"The {finding.subject} of {finding.source}"
    note = f"{file}: {finding.reason}" if finding.reason else file
    for copy in (finding.subject == "found" and finding.carries) or (finding,):
        yield finding.change, finding.status, copy.number, copy.recipient, note
