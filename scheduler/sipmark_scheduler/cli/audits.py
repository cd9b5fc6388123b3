"""`sipmark audits`."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import SipmarkError, UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.database import Ledger

_EXAMPLES = """\b
Examples:
  sipmark audits
  sipmark audits 12
  sipmark audits --out reports/
  sipmark audits 12 --out reports/ --all
"""
_AUDIT_HEADINGS = ("Audit", "Started (UTC)", "What", "Changes", "Found files", "Masters", "Copies")
_FINDING_HEADINGS = ("Change", "Status", "Number", "Recipient", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(audits)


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
    """List past audits, or show the findings or write the reports of one audit."""
    from sipmark.errors import UnavailableError
    from sipmark.ledger.audits import history
    from sipmark_scheduler.operations.audit import reports

    if with_intact and out is None:
        raise UsageError("--all applies only to the CSV report", "Add --out DIR.")
    system = options.open_system()
    try:
        reports.conclude_ended(system)
    except UnavailableError as error:
        output.complain(error)  # a full store is no reason to withhold what the ledger knows
    with system.ledger.read() as db:
        chosen = history.recent(db, limit) if audit is None else [history.summary(db, audit)]
    if not chosen:
        output.remark("No audit has ended yet. `sipmark audit` runs one.")
        raise typer.Exit(0 if out is None else 1)
    if out is not None:
        written = _write(system.ledger, chosen[0]["audit"], out, with_intact)
        output.show(written, as_json, ("Report",), lambda row: [[row["file"]]])
    elif audit is None:
        output.show(chosen, as_json, _AUDIT_HEADINGS, _audit_line)
    else:
        findings = history.every_finding(system.ledger, audit, list(history.Change))
        output.show(findings, as_json, _FINDING_HEADINGS, _finding_lines)
        output.remark(f"Audit {audit}: {output.tally(chosen[0]['changes']) or 'no findings'}.")


def _write(ledger: "Ledger", audit: int, out: str, with_intact: bool) -> list[output.Row]:
    from sipmark.storage import places
    from sipmark_scheduler.operations.audit import reports

    folder = places.locate(out)
    try:
        with TemporaryDirectory(prefix="sipmark-") as drafts:
            files = reports.write(ledger, audit, Path(drafts), with_intact=with_intact)
            targets = {places.join(folder, file.name): file for file in files}
            for place, file in targets.items():
                if not places.put(file, place) and places.sha256(place) != places.sha256(file):
                    cause = f"{place} exists, and is not this report"
                    raise SipmarkError(cause, "Move it away, or choose another --out.")
    except OSError as error:
        cause = f"Cannot write the reports to {folder}: {error.strerror or error}"
        raise SipmarkError(
            cause, "Check permissions and space, or choose another --out."
        ) from error
    return [{"audit": audit, "file": place} for place in targets]


def _audit_line(audit: output.Row) -> Iterator[tuple[object, ...]]:
    changes = {change: count for change, count in audit["changes"].items() if change != "same"}
    yield (
        audit["audit"],
        output.minute(audit["started_at"]),
        audit["label"] + (" (cancelled)" if audit["cancelled"] else ""),
        output.tally(changes) or "none",
        *(output.tally(audit[subject]) for subject in ("found", "masters", "copies")),
    )


def _finding_lines(finding: output.Row) -> Iterator[tuple[object, ...]]:
    file = finding["file"] or f"The {finding['subject']} of {finding['source']}"
    note = f"{file}: {finding['reason']}" if finding["reason"] else file
    for copy in (finding["subject"] == "found" and finding["carries"]) or [finding]:
        yield finding["change"], finding["status"], copy["number"], copy["recipient"], note
