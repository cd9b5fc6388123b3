"""`sipmark status`, `cancel` and `retry`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from sipmark_scheduler.cli import options, output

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

    summaries, waiting = overview(options.open_system().ledger, batch)
    output.show(summaries, as_json, _HEADINGS, _line)
    if as_json:
        return
    if batch is not None and (problems := summaries[0]["problems"]):
        print()
        output.table(("Status", "Recipient", "File"), map(_problem, problems))
    if any(waiting.values()):
        queued = waiting["queued"] + waiting["sent"]
        output.remark(f"Total: {queued:,} queued, {waiting['running']:,} running.")
    elif not summaries:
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

        summaries = batch_runs.retry(stack, batch, on_queued, wait=not no_wait)
    output.show(summaries, as_json, _HEADINGS, _line)
    raise typer.Exit(1 if any("failed" in summary["counts"] for summary in summaries) else 0)


def _line(batch: output.Row) -> Iterator[tuple[object, ...]]:
    started, done = output.minute(batch["created_at"]), f"{batch['done']}/{batch['total']}"
    jobs = output.tally(batch["counts"])
    yield batch["batch"], batch["state"], started, done, jobs, batch["label"]


def _problem(job: output.Row) -> tuple[object, ...]:
    file = job.get("file") or (job.get("found") and job.get("output")) or job["source"]
    return job.get("found", job["status"]), job.get("recipient"), f"{file}: {job['reason']}"
