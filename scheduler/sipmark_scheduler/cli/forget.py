"""`sipmark forget`."""

import json
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmark.app.logs import printable
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark_scheduler.operations.forget import Person, Progress

_EXAMPLES = """\b
Examples:
  sipmark forget reader-1 --dry-run
  sipmark forget reader-1
"""
_BEYOND_REACH = (
    "sipmark cannot erase: backups, the servers' own logs and files, your lists, and any report"
    " or answer that was copied elsewhere."
)
_STAMPED = (
    "Stamped copies are never made again with the name. Those in sipmark's own store are removed,"
    " and made again without it."
)


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(forget)


def forget(
    recipient: Annotated[str, typer.Argument(metavar="RECIPIENT", help="The name, exactly.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only list the person's copies.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask, even on a terminal.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Erase a person from the ledger, the stored reports and the stream of answers.

    Their copies keep their numbers and still trace, to no name. No file in your folders is
    removed: the command lists them, as their paths or stamps show the name. This cannot be undone.
    """
    from sipmark_scheduler.operations.forget import (
        Progress,
        erase_copies,
        erase_the_rest,
        find_person,
    )
    from sipmark_scheduler.operations.orders import check_text

    check_text(recipient=recipient)
    system = options.open_system()
    person = find_person(system, recipient)
    if len(person.addresses) > 1:
        addresses = printable(", ".join(person.addresses[:5]))
        output.complain(f"The name has several addresses, and may be several people: {addresses}.")
    if not (dry_run or yes) and sys.stdin.isatty():
        has = f"{printable(recipient)} has {_copies(len(person.affected.copies))}"
        typer.confirm(f"{has}. Erase the name permanently?", abort=True, err=True)
    # The ledger is about to lose the copies' places, and this process may be killed just after.
    listed = _files(person)
    _list(listed, as_json)
    if not dry_run:
        person = erase_copies(system, person)
        if since := list({*_files(person)} - {*listed}):
            _list(since, as_json)
        if not system.keyring.ids():
            output.complain(
                "No key is here to sign the erasure. Run `sipmark key seal` where one is."
            )
    steps = [Progress()]
    try:
        if not dry_run:
            erase_the_rest(system, person.name, steps.append, person.erased_first)
    finally:
        _show(person, done := steps[-1], as_json)
    copies, stamped = person.affected.copies, person.affected.stamped
    if dry_run:
        output.remark(f"Nothing was changed. {_copies(len(copies))} would lose the name.")
    if not (copies or stamped or (done.mentions and done.mentions.erased) or done.answers):
        output.remark("No copy has this recipient. `sipmark lookup` shows how names are spelled.")
        raise typer.Exit(1)


def _copies(count: int) -> str:
    return "1 copy" if count == 1 else f"{count:,} copies"


def _files(person: "Person") -> list[tuple[int | None, str, str | None]]:
    listed = {(copy.number, copy.output): "no" for copy in person.affected.copies}
    listed |= {(copy.number, copy.output): "yes" for copy in person.affected.stamped}
    return [(number, shows, file) for (number, file), shows in listed.items()]


def _list(files: list[tuple[int | None, str, str | None]], as_json: bool) -> None:
    if as_json:  # its one row comes last, and has them too
        for number, _, file in files:
            output.remark(f"Copy {number}: {file}")
    else:
        output.table(("Number", "Shows the name", "File"), files)
        sys.stdout.flush()


def _to_json(person: "Person", done: "Progress") -> dict[str, Any]:
    counts = {"uploads": done.uploads, "audit_reports": done.audit_reports, "answers": done.answers}
    return {
        "copies": [{"number": c.number, "file": c.output} for c in person.affected.copies],
        "stamped": [{"number": c.number, "file": c.output} for c in person.affected.stamped],
        "similar": person.similar,
        "finished": done.finished,
        **(vars(done.mentions) if done.mentions else {}),
        **{step: count for step, count in counts.items() if count is not None},
    }


def _show(person: "Person", done: "Progress", as_json: bool) -> None:
    copies, stamped, mentions = person.affected.copies, person.affected.stamped, done.mentions
    if as_json:
        print(json.dumps(_to_json(person, done)))
    if done.finished and mentions and (copies or mentions.erased):
        others = output.plural(mentions.erased.total(), "other mention")
        output.remark(f"Erased the name from {_copies(len(copies))} and {others}.")
        if copies:
            output.remark("Files in your own folders are still there. Remove or rename them.")
        if stamped:
            output.remark(_STAMPED)
        output.remark(_BEYOND_REACH)
    if person.similar:
        names = ", ".join(repr(name) for name in person.similar)
        output.complain(f"These recipients may be the same person, and are not erased: {names}.")
    if mentions and mentions.left:
        where = ", ".join(f"{column} ({rows:,})" for column, rows in mentions.left.items())
        output.complain(f"The name remains in rows that other rows depend on: {where}.")
