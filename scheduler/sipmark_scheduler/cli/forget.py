"""`sipmark forget`."""

import json
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from sipmark.app.logs import printable
from sipmark_scheduler.cli import options, output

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
    from sipmark_scheduler.operations.forget import erase_copies, erase_the_rest, find_person
    from sipmark_scheduler.operations.orders import check_text

    check_text(recipient=recipient)
    system = options.open_system()
    person = find_person(system, recipient)
    if len(person.addresses) > 1:
        addresses = printable(", ".join(person.addresses[:5]))
        output.complain(f"The name has several addresses, and may be several people: {addresses}.")
    if not (dry_run or yes) and sys.stdin.isatty():
        has = f"{printable(recipient)} has {_copies(len(person.copies))}"
        typer.confirm(f"{has}. Erase the name permanently?", abort=True, err=True)
    if not dry_run:
        person = erase_copies(system, person)
    copies = person.copies
    account: dict[str, Any] = {
        "copies": _files(copies),
        "stamped": _files(person.stamped),
        "similar": person.similar,
        "finished": False,
    }
    try:
        if not dry_run:
            erase_the_rest(system, person.name, account)
    finally:
        # Whatever went wrong, this is the last time that the copies' places can be told.
        _show(account, as_json)
    if dry_run:
        output.remark(f"Nothing was changed. {_copies(len(copies))} would lose the name.")
    if not (copies or person.stamped or account.get("erased") or account.get("answers")):
        output.remark("No copy has this recipient. `sipmark lookup` shows how names are spelled.")
        raise typer.Exit(1)


def _files(copies: Sequence[Any]) -> list[dict[str, Any]]:
    return [{"number": copy.number, "file": copy.output} for copy in copies]


def _copies(count: int) -> str:
    return "1 copy" if count == 1 else f"{count:,} copies"


def _show(account: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(account))
    else:
        stamped = dict.fromkeys((tuple(copy.values()) for copy in account["stamped"]), "yes")
        listed = dict.fromkeys((tuple(copy.values()) for copy in account["copies"]), "no") | stamped
        rows = ((number, shows, file) for (number, file), shows in listed.items())
        output.table(("Number", "Shows the name", "File"), rows)
    if account["finished"] and (account["copies"] or account["erased"]):
        mentions = output.plural(account["erased"].total(), "other mention")
        output.remark(f"Erased the name from {_copies(len(account['copies']))} and {mentions}.")
        if account["copies"]:
            output.remark("Files in your own folders are still there. Remove or rename them.")
        if account["stamped"]:
            output.remark(_STAMPED)
        output.remark(_BEYOND_REACH)
    if account["similar"]:
        names = ", ".join(repr(name) for name in account["similar"])
        output.complain(f"These recipients may be the same person, and are not erased: {names}.")
    if account.get("left"):
        where = ", ".join(f"{column} ({rows:,})" for column, rows in account["left"].items())
        output.complain(f"The name remains in rows that other rows depend on: {where}.")
