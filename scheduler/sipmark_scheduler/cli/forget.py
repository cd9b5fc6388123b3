"""`sipmark forget`."""

import json
import sys
from typing import Annotated, Any

import typer

from sipmark.runtime.logs import printable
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

    Their copies keep their numbers and still trace, to no name. No copy's file is removed: the
    command lists them, as their paths contain the name. This cannot be undone.
    """
    from sipmark_scheduler.operations.forget import erase_copies, erase_the_rest, find_person
    from sipmark_scheduler.operations.mark.order_validation import check_text

    check_text(recipient=recipient)
    system = options.open_system()
    name, copies = find_person(system, recipient)
    if not (dry_run or yes) and sys.stdin.isatty():
        has = f"{printable(recipient)} has {_copies(len(copies))}"
        typer.confirm(f"{has}. Erase the name permanently?", abort=True, err=True)
    if not dry_run:
        copies = erase_copies(system, name)
    account: dict[str, Any] = {
        "copies": [{"number": copy.number, "file": copy.output} for copy in copies],
        "finished": False,
    }
    try:
        if not dry_run:
            erase_the_rest(system, name, account)
    finally:
        # Whatever went wrong, this is the last time that the copies' places can be told.
        _show(account, as_json)
    if dry_run:
        output.remark(f"Nothing was changed. {_copies(len(copies))} would lose the name.")
    if not (copies or account.get("erased") or account.get("answers")):
        output.remark("No copy has this recipient. `sipmark lookup` shows how names are spelled.")
        raise typer.Exit(1)


def _copies(count: int) -> str:
    return "1 copy" if count == 1 else f"{count:,} copies"


def _show(account: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(account))
    else:
        output.table(("Number", "File"), (list(copy.values()) for copy in account["copies"]))
    if account["finished"] and (account["copies"] or account["erased"]):
        mentions = output.plural(account["erased"].total(), "other mention")
        output.remark(f"Erased the name from {_copies(len(account['copies']))} and {mentions}.")
        if account["copies"]:
            output.remark("The files are still there. Remove or rename them and their folders.")
        output.remark(_BEYOND_REACH)
    if account.get("left"):
        where = ", ".join(f"{column} ({rows:,})" for column, rows in account["left"].items())
        output.complain(f"The name remains in rows that other rows depend on: {where}.")
