"""`sipmark status`, `cancel` and `retry`."""

import json
from collections.abc import Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark_scheduler.cli import options, output
from sipmark_scheduler.cli.audit import telling_of_audits

if TYPE_CHECKING:
    from sipmark.ledger.queue.batches import BatchSummary

_HEADINGS = ("Batch", "State", "Started (UTC)", "Done", "Jobs", "What")


def register(app: typer.Typer) -> None:
    app.command(epilog="\b\nExamples:\n  sipmark status\n  sipmark status 12 --json")(status)
    app.command(epilog="\b\nExample:\n  sipmark cancel 12")(cancel)
    app.command(epilog="\b\nExamples:\n  sipmark retry 12\n  sipmark retry --no-wait")(retry)


def status(
    batch: Annotated[
        int | None, typer.Argument(metavar="BATCH", help="Show this batch and its problems.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the progress of the latest batches, or of one batch."""
    from sipmark_scheduler.operations.jobs import overview

    found = overview(options.open_system().ledger, batch)
    problems, waiting = [result.as_json() for result in found.problems], found.open_jobs
    if as_json and batch is not None:
        print(json.dumps(found.batches[0].as_json() | {"problems": problems}))
    else:
        output.show(found.batches, as_json, _HEADINGS, _line)
    if as_json:
        return
    if problems:
        print()
        output.table(("Status", "Recipient", "File"), map(_problem, problems))
    if any(waiting.values()):
        queued = waiting["queued"] + waiting["sent"]
        output.remark(f"Total: {queued:,} queued, {waiting['running']:,} running.")
    elif not found.batches:
        output.remark("There is no batch yet. `sipmark mark` starts one.")


def cancel(
    batch: Annotated[int, typer.Argument(metavar="BATCH", help="As `sipmark status` lists it.")],
    as_json: options.AsJson = False,
) -> None:
    """Cancel a batch's waiting jobs.

    Jobs that are running finish, and copies that were made stay.
    """
    from sipmark_scheduler.operations import jobs as service

    count, summary = service.cancel(options.open_system().ledger, batch)
    output.show([summary], as_json, _HEADINGS, _line)
    output.remark(f"Cancelled {output.plural(count, 'job')}.")


def retry(
    batch: Annotated[
        int | None,
        typer.Argument(metavar="BATCH", help="Default: the failed jobs of every batch."),
    ] = None,
    password_file: options.PasswordFile = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Run failed and cancelled jobs again.

    Each copy keeps its number. Refused files are not tried again: fix them, then mark them.
    """
    from sipmark_scheduler.service.runtime import running

    def on_queued(count: int) -> None:
        output.remark(f"Queued {output.plural(count, 'job')} again.")

    with running(options.for_command(password_file=password_file), workers=not no_wait) as stack:
        from sipmark_scheduler.service import batch_runs

        with nullcontext() if no_wait else telling_of_audits(stack.system):
            summaries = batch_runs.retry(stack, batch, on_queued, wait=not no_wait)
    output.show(summaries, as_json, _HEADINGS, _line)
    raise typer.Exit(1 if any("failed" in summary.counts for summary in summaries) else 0)


def _line(batch: "BatchSummary") -> Iterator[tuple[object, ...]]:
    started, done = f"{batch.created_at:%Y-%m-%d %H:%M}", f"{batch.done}/{batch.total}"
    jobs = output.tally(batch.counts)
    yield batch.id, batch.state, started, done, jobs, batch.label


def _problem(job: output.Row) -> tuple[object, ...]:
    file = job.get("file") or (job.get("found") and job.get("output")) or job["source"]
    return job.get("found", job["status"]), job.get("recipient"), f"{file}: {job['reason']}"
