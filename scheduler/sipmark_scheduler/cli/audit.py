"""`sipmark audit`."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark_scheduler.embedded.stack import Stack

_EXAMPLES = """\b
Examples:
  sipmark audit
  sipmark audit --repair
"""
_HEADINGS = ("Status", "Number", "Recipient", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(audit)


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
    from sipmark_scheduler.embedded.stack import running

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    copies: Counter[str] = Counter()
    masters: Counter[str] = Counter()
    with running(settings) as stack:
        from sipmark_scheduler.operations.audit.reports import conclude_ended
        from sipmark_scheduler.operations.audit.start import start_audit

        batch = start_audit(stack.system, repair=repair, hold=stack.hold)
        stack.dispatch(batch)
        output.show(_findings(stack, batch, copies, masters, as_json), as_json, _HEADINGS, _line)
        conclude_ended(stack.system)
    found = f"Copies: {output.tally(copies) or 'none'}. Masters: {output.tally(masters) or 'none'}."
    output.remark(f"Batch {batch}. {found}")
    raise typer.Exit(0 if {*copies, *masters} <= {"intact", "repaired"} else 1)


def _findings(
    stack: "Stack", batch: int, copies: Counter[str], masters: Counter[str], as_json: bool
) -> Iterator[output.Row]:
    """The copies' findings. Those of masters are remarks, as each line of JSON is a copy."""
    from sipmark.jobs.contracts import Kind
    from sipmark.ledger.queue import batches
    from sipmark_scheduler.dispatch.waiting import follow

    with stack.system.ledger.read() as db:
        total = batches.size(db, batch)
    with output.progress("Auditing", as_json) as advance:
        for done, report in enumerate(follow(stack, batch), 1):
            advance(done, total)
            finding, of_copy = report.result, report.kind == Kind.AUDIT_COPY
            counts = copies if of_copy else masters
            counts["repaired" if finding["repaired"] else finding["status"]] += 1
            if of_copy:
                yield {**finding, "batch": batch}
            elif finding["found"] != "intact":
                output.complain(f"The master of {finding['source']}: {_account(finding)}")


def _line(finding: output.Row) -> Iterator[tuple[object, ...]]:
    if finding["found"] != "intact":
        file = f"{finding['output']}: {_account(finding)}"
        yield finding["found"], finding["number"], finding["recipient"], file


def _account(finding: output.Row) -> str:
    if not finding["repaired"]:
        return str(finding["reason"])
    kept = f"; the old file is kept as {finding['kept']}" if "kept" in finding else "."
    return f"{finding['reason']} Repaired{kept}"
