"""`sipmark mark`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from sipmark.errors import UsageError
from sipmark.formats import METHODS
from sipmark_scheduler.cli import options, output

_EXAMPLES = """\b
Examples:
  sipmark mark book.pdf --out copies/ --to reader-1 --to reader-2
  sipmark mark catalogue/ --out s3://shop/copies --recipients readers.csv
  sipmark mark book.pdf --out copies/ --to reader-1 --stamp "Licensed to {recipient}"
  sipmark mark --manifest orders.xlsx --out copies/
  sipmark mark --all-titles --to Kobo --out kobo/ --name "{isbn}.pdf" --only-new
"""
_HEADINGS = ("Status", "Number", "Recipient", "Methods", "File")


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(mark)


def mark(
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the copies.")],
    sources: Annotated[list[str] | None, typer.Argument(metavar="SOURCE", hidden=True)] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(metavar="RECIPIENT", help="Who gets a copy. Can be repeated."),
    ] = None,
    recipients: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A name per line, or a table with a recipient column."),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(metavar="HEADING", help="The list's column of names. Default: recipient."),
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A table with a row for each copy: source, recipient, and more."
        ),
    ] = None,
    title: Annotated[
        list[str] | None,
        typer.Option(
            "--title", metavar="TITLE", help="A title's ISBN or name, for SOURCE. Can be repeated."
        ),
    ] = None,
    all_titles: Annotated[
        bool, typer.Option("--all-titles", help="Every title that is not withdrawn.")
    ] = False,
    name: Annotated[
        str | None,
        typer.Option(
            metavar="TEMPLATE", help="Each copy's path in --out, such as {recipient}/{isbn}.pdf."
        ),
    ] = None,
    only_new: Annotated[
        bool, typer.Option("--only-new", help="Leave out the editions that a recipient has had.")
    ] = False,
    methods: Annotated[
        str | None,
        typer.Option(metavar="A,B", help=f"Any of {', '.join(METHODS)}. Default: all that fit."),
    ] = None,
    number: Annotated[
        int | None, typer.Option(metavar="N", help="The number for one copy. Default: random.")
    ] = None,
    stamp: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="A visible line, with any {recipient}, {title}, {isbn}, {date} or list's column.",
        ),
    ] = None,
    stamp_pages: Annotated[
        str | None,
        typer.Option(metavar="PAGES", help="all, first, last, or such as 1-3,7. Default: all."),
    ] = None,
    stamp_style: Annotated[
        str | None,
        typer.Option(
            metavar="STYLE", help="margin, or diagonal: large and faint. Default: margin."
        ),
    ] = None,
    password_file: options.PasswordFile = None,
    break_signatures: Annotated[
        bool,
        typer.Option("--break-signatures", help="Mark signed PDFs; signatures become invalid."),
    ] = False,
    keep_images: Annotated[
        bool, typer.Option("--keep-images", help="Leave the pixels of every image as they are.")
    ] = False,
    concurrency: options.Concurrency = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Make a numbered copy of each PDF for each recipient.

    A SOURCE is a PDF, or a folder to search to any depth. Running the same command again
    finishes what is left, and gives no copy a second number.
    """
    from sipmark.records import CopyRequest
    from sipmark_scheduler.operations import copy_names, orders, plan
    from sipmark_scheduler.service.runtime import running

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    chosen = orders.checked_methods(None if methods is None else methods.split(","))
    folder = orders.output_folder(out)
    if name is not None:
        copy_names.check_template(name)
    if title or all_titles:
        title, sources = _titles_named(title, all_titles, sources or [], manifest), None
    if manifest and (sources or to or recipients or number is not None):
        cause = "--manifest names the sources, recipients and numbers itself"
        raise UsageError(cause, "Give it alone, with --out.")
    if column is not None and not (manifest or recipients):
        raise UsageError("--column chooses a column of a list", "Give --recipients or --manifest.")
    common = CopyRequest(
        number=orders.checked_number(number),
        methods=chosen,
        keep_images=keep_images,
        stamp=stamp,
        stamp_pages=stamp_pages,
        stamp_style=stamp_style,
        break_signatures=break_signatures,
    )
    wanted = None
    if manifest:
        wanted = plan.for_manifest(manifest, common, column)
    elif sources or title or all_titles:
        copy_requests = plan.for_recipients(to or (), recipients, column, common)
        if sources:
            wanted = plan.for_sources(sources, copy_requests, folder, str(settings.home))
    else:
        remedy = "Name a PDF or a folder, or give --title, --all-titles or --manifest."
        raise UsageError("There is nothing to mark", remedy)
    if password_file and (settings.broker_url or no_wait):
        output.complain("Passwords are not sent to other workers. Give them --password-file too.")

    label = f"{manifest or ' '.join(sources or title or ['all titles'])} -> {out}"[:200]
    with running(settings, workers=not no_wait) as stack:
        from sipmark_scheduler.service.batch_runs import run_marking

        ledger = stack.system.ledger
        wanted = wanted or plan.for_titles(ledger, title, copy_requests)
        placed = plan.orders_in(stack.system, wanted, folder)
        if name is not None:
            placed = iter(copy_names.named(ledger, placed, name, folder))
        if only_new:
            placed = plan.only_new(ledger, placed)
        batch = plan.start_batch(ledger, label, hold=stack.hold)
        counts: Counter[str] = Counter()

        def rows() -> Iterator[output.Row]:
            with output.progress("Marking", as_json) as progress:
                for job in run_marking(stack, batch, placed, progress, wait=not no_wait):
                    yield job.result.as_json() | {"batch": batch, "new": job.made_first}

        try:
            output.show(output.counted(rows(), counts), as_json, _HEADINGS, _line)
        except KeyboardInterrupt:
            output.complain(f"Interrupted. Run the same command again to finish batch {batch}.")
            raise
    output.remark(f"Batch {batch}: {output.tally(counts) or 'nothing is new'}.")
    if counts["failed"]:
        output.remark(f"`sipmark retry {batch}` runs the failed jobs again.")
    if no_wait and not settings.broker_url:
        output.remark("To run the jobs, start `sipmark scheduler`, or leave out --no-wait.")
    raise typer.Exit(1 if counts["refused"] or counts["failed"] else 0)


def _titles_named(
    titles: list[str] | None, all_titles: bool, more: list[str], manifest: Path | None
) -> list[str] | None:
    """One --title may be followed by several. None stands for all."""
    has_files = manifest or any("://" in word or Path(word).exists() for word in more)
    if has_files or (all_titles and (titles or more)):
        cause = "Files, --title, --all-titles and --manifest cannot be mixed"
        raise UsageError(cause, "Give one of them.")
    return titles and [*titles, *more]


def _line(copy: output.Row) -> Iterator[tuple[object, ...]]:
    file = copy["output"] if copy["status"] in ("marked", "queued") else copy["source"]
    note = f"{file}: {copy['reason']}" if copy["reason"] else file
    yield copy["status"], copy["number"], copy["recipient"], copy["methods"], note
