"""`sipmark titles` and `retire`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark import isbn
from sipmark.app.logs import printable
from sipmark.errors import SipmarkError, UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.database import Ledger
    from sipmark.ledger.titles import Edition, Naming, Title
    from sipmark_scheduler.operations.titles import Losses

_EXAMPLES = """\b
Examples:
  sipmark titles
  sipmark titles --search tides --json
  sipmark titles add --list catalogue.xlsx
  sipmark titles set tides.pdf --name "Reading the Tides" --identifier 978-0-00-000000-2
  sipmark titles withdraw 9780000000002
"""
_RETIRE_EXAMPLES = """\b
Examples:
  sipmark retire --batch 12
  sipmark retire --recipient reader-1 --undo
"""
_HEADINGS = ("Title", "Identifier", "Status", "Editions", "Copies", "Leaks", "Stored", "Source")
_ADDED = ("Status", "Identifier", "Title", "File")
_EDITIONS = ("Edition", "Status", "Added (UTC)", "Pages", "Copies", "Stored", "Source")

AnyTitle = Annotated[
    str, typer.Argument(metavar="TITLE", help="Its id or identifier, or part of its name or path.")
]
AnyEdition = Annotated[
    str, typer.Argument(metavar="EDITION", help="Its PDF, its id, or part of its path.")
]

group = typer.Typer(epilog=_EXAMPLES)


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="titles")
    app.command(epilog=_RETIRE_EXAMPLES)(retire)


@group.callback(invoke_without_command=True)
def titles(
    context: typer.Context,
    search: Annotated[
        str | None, typer.Option(metavar="TEXT", help="An identifier, or part of a name or path.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """List the titles, with their editions, copies, leaks and room in the store."""
    if context.invoked_subcommand:
        return
    from sipmark_scheduler.operations.titles import every_title

    found = every_title(options.open_system().ledger, search)
    if first := next(found, None):
        output.show(chain([first], found), as_json, _HEADINGS, _line)
    elif search:
        output.remark("No title matches.")
        raise typer.Exit(1)
    else:
        output.remark("There is no title yet. `sipmark titles add` takes them in.")


@group.command(epilog=_EXAMPLES)
def add(
    sources: Annotated[list[str] | None, typer.Argument(metavar="SOURCE", hidden=True)] = None,
    listed: Annotated[
        Path | None,
        typer.Option("--list", metavar="FILE", help="A table with source, isbn and title."),
    ] = None,
    identifier: Annotated[
        str | None, typer.Option(metavar="ID", help="The ISBN of a single PDF.")
    ] = None,
    password_file: options.PasswordFile = None,
    concurrency: options.Concurrency = None,
    no_wait: options.NoWait = False,
    as_json: options.AsJson = False,
) -> None:
    """Take PDFs in as titles and editions, and make no copy.

    A SOURCE is a PDF, or a folder to search to any depth. A file with a known identifier is that
    title's new edition. Files that have not changed since the last run are not read.
    """
    from sipmark_scheduler.operations import intake, plan
    from sipmark_scheduler.service.runtime import running

    settings = options.for_command(password_file=password_file, concurrency=concurrency)
    if listed and (sources or identifier is not None):
        raise UsageError("--list names the sources and identifiers itself", "Give it alone.")
    if listed:
        offers = intake.offers_listed(listed)
    elif sources:
        offers = intake.offers_in(sources, identifier, str(settings.home))
    else:
        raise UsageError("There is nothing to add", "Name a PDF or a folder, or give --list.")
    if password_file and (settings.broker_url or no_wait):
        output.complain("Passwords are not sent to other workers. Give them --password-file too.")

    label = f"Add {listed or ' '.join(sources or ())}"[:200]
    with running(settings, workers=not no_wait) as stack:
        from sipmark_scheduler.service.batch_runs import run_intake

        batch = plan.start_batch(stack.system.ledger, label, hold=stack.hold, kind="titles")
        try:
            with output.progress("Adding", as_json) as progress:
                taken = run_intake(stack, batch, offers, progress, wait=not no_wait)
        except KeyboardInterrupt:
            output.complain("Interrupted. Run the same command again to finish.")
            raise
    for doubt in filter(None, (isbn.remark_on(offer.identifier) for offer in offers)):
        output.complain(doubt)
    shown = (each for each in taken if as_json or each.status != "unchanged")
    output.show((each.as_json() for each in shown), as_json, _ADDED, _added_line)
    counts = Counter[str](each.status for each in taken)
    output.remark(f"Batch {batch}: {output.tally(counts)}.")
    if no_wait and not settings.broker_url:
        output.remark("To run the jobs, start `sipmark scheduler`, or leave out --no-wait.")
    raise typer.Exit(1 if counts["refused"] or len(taken) < len(offers) else 0)


@group.command("set", epilog=_EXAMPLES)
def set_title(
    title: AnyTitle,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="Its new name.")] = None,
    identifier: Annotated[
        str | None, typer.Option(metavar="ID", help='Such as an ISBN, or "" for none.')
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Set the name or identifier of a title and all its editions."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations.titles import change, one_title

    if name is None and identifier is None:
        raise UsageError("There is nothing to set", "Give --name or --identifier.")
    details: Naming = {} if name is None else {"title": name}
    if identifier is not None:
        details["identifier"] = identifier or None
    ledger = options.open_system().ledger
    change(ledger, OPERATOR, master := one_title(ledger, title).id, details)
    if doubt := isbn.remark_on(identifier):
        output.complain(doubt)
    _show(ledger, master, as_json)


@group.command()
def editions(title: AnyTitle, as_json: options.AsJson = False) -> None:
    """List a title's editions, with their ids."""
    from sipmark_scheduler.operations.titles import one_title

    found = one_title(options.open_system().ledger, title)

    def line(edition: "Edition") -> Iterator[tuple[object, ...]]:
        is_current = edition.id == found.id and _state(edition) == "ready"
        about = edition.id[:12], "current" if is_current else _state(edition)
        counts = edition.pages, edition.copies, _size(edition.stored_bytes)
        yield *about, f"{edition.created_at:%Y-%m-%d %H:%M}", *counts, edition.source

    output.show(found.editions, as_json, _EDITIONS, line)


@group.command()
def current(edition: AnyEdition, as_json: options.AsJson = False) -> None:
    """Make an earlier edition the one that orders get."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations.titles import make_current, one_edition

    ledger = options.open_system().ledger
    make_current(ledger, OPERATOR, master := one_edition(ledger, edition))
    _show(ledger, master, as_json)


@group.command()
def move(edition: AnyEdition, title: AnyTitle, as_json: options.AsJson = False) -> None:
    """Make an edition, with its copies, the current one of another title."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations import titles

    ledger = options.open_system().ledger
    master = titles.one_edition(ledger, edition)
    titles.move(ledger, OPERATOR, master, titles.one_title(ledger, title).id)
    _show(ledger, master, as_json)


@group.command()
def detach(edition: AnyEdition, as_json: options.AsJson = False) -> None:
    """Make an edition, with its copies, a title by itself."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations import titles

    ledger = options.open_system().ledger
    titles.detach(ledger, OPERATOR, master := titles.one_edition(ledger, edition))
    _show(ledger, master, as_json)


@group.command(epilog=_EXAMPLES)
def withdraw(
    title: AnyTitle,
    undo: Annotated[bool, typer.Option("--undo", help="Take orders for it again.")] = False,
    purge: Annotated[
        bool, typer.Option("--purge", help="Also free its files. Its copies never trace again.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Purge without asking.")] = False,
    password_file: options.PasswordFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Take no more orders for a title. Its copies still trace and download."""
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations import titles

    if undo and purge:
        raise UsageError("--undo and --purge contradict each other", "Give one of them.")
    ledger = options.open_system().ledger
    master = titles.one_title(ledger, title).id
    if purge:
        _confirm(titles.losses(ledger, OPERATOR, master), yes=yes)
        ledger.close()  # workers may be forked
        _purge(master, password_file)
    else:
        titles.withdraw(ledger, OPERATOR, master, undo=undo)
    _show(ledger, master, as_json)


def _confirm(losses: "Losses", *, yes: bool) -> None:
    editions, people = (
        output.plural(losses.editions, "edition"),
        output.plural(losses.recipients, "recipient"),
    )
    output.remark(
        f"Purging {losses.title} frees {editions}, {_size(losses.stored_bytes) or '0 kB'}."
    )
    output.remark(f"Copies that will no longer trace: {losses.copies:,}, of {people}.")
    output.remark(f"Copies that can no longer be downloaded: {losses.stored_copies:,}.")
    output.remark("Pages that it shares with other titles will not name their earlier copies.")
    if not (yes or sys.stdin.isatty()):
        raise UsageError("Nothing was changed", "A purge cannot be undone. Give --yes to go on.")
    if not yes:
        typer.confirm(f"Purge {printable(losses.title)} permanently?", abort=True, err=True)


def _purge(master: str, password_file: Path | None) -> None:
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations.titles import purge
    from sipmark_scheduler.service.batch_runs import run_recorded
    from sipmark_scheduler.service.runtime import running

    with running(options.for_command(password_file=password_file, concurrency=1)) as stack:
        batch = purge(stack.service, OPERATOR, master, hold=stack.hold)
        [job] = run_recorded(stack, batch, lambda done, total: None)
    if job.result.status != "purged":
        cause = f"The title is withdrawn, but its purge is not finished. {job.result.reason}"
        raise SipmarkError(cause, "Then run the command again.")


def _show(ledger: "Ledger", master: str, as_json: bool) -> None:
    from sipmark_scheduler.operations.titles import one_title

    output.show([one_title(ledger, master)], as_json, _HEADINGS, _line)


def retire(
    number: Annotated[int | None, typer.Option(metavar="N", help="The copy's number.")] = None,
    batch: Annotated[int | None, typer.Option(metavar="N", help="A batch that made it.")] = None,
    recipient: Annotated[str | None, typer.Option(metavar="R", help="Its recipient.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="S", help="Its master's file, name or folder.")
    ] = None,
    identifier: Annotated[str | None, typer.Option(metavar="ID", help="Its identifier.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Audit them again.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Take delivered copies out of audits. They still trace.

    A copy must match every option that you give. Its file is left alone, and may then be moved
    or deleted.
    """
    from sipmark_scheduler.operations import copies as retiring

    count = retiring.retire(
        options.open_system().ledger,
        retired=not undo,
        batch=batch,
        source=source,
        number=number,
        recipient=recipient,
        identifier=identifier,
    )
    if as_json:
        print(json.dumps({"retired": not undo, "copies": count}))
    copies = "1 copy" if count == 1 else f"{count:,} copies"
    output.remark(f"Audits will {'again check' if undo else 'pass over'} {copies}.")


def _line(title: "Title") -> Iterator[tuple[object, ...]]:
    counts = len(title.editions), title.copies, title.leaks, _size(title.stored_bytes)
    yield title.title, title.identifier, _state(title), *counts, title.source


def _added_line(row: output.Row) -> Iterator[tuple[object, ...]]:
    file = f"{row['source']}: {row['reason']}" if row["reason"] else row["source"]
    yield row["status"], row["identifier"], row["title"], file


def _state(edition: "Edition") -> str:
    return "purged" if edition.purged else "withdrawn" if edition.withdrawn else edition.status


def _size(count: int | None) -> str | None:
    if not count:
        return None
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{max(count / 1e3, 1):.0f} kB"
