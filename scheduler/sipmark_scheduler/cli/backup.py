"""`sipmark backup` and `restore`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from sipmark_scheduler.cli import options, output

_BACKUP_EXAMPLES = """\b
Example:
  sipmark backup /backups/sipmark-$(date +%F).zip
"""
_RESTORE_EXAMPLES = """\b
Examples:
  SIPMARK_HOME=/srv/sipmark sipmark restore sipmark.zip
  SIPMARK_DATABASE_URL=postgresql://db/sipmark SIPMARK_STORE=s3://press/store \\
      sipmark restore sipmark.zip
"""
_HEADINGS = ("Made (UTC)", "Masters", "Copies", "Files", "Backup")


def register(app: typer.Typer) -> None:
    app.command(epilog=_BACKUP_EXAMPLES)(backup)
    app.command(epilog=_RESTORE_EXAMPLES)(restore)


def backup(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A file that does not exist yet.")],
    as_json: options.AsJson = False,
) -> None:
    """Save the ledger, the keys and the store in one file.

    The service can keep running. The file is read back and checked, and only you can read it.
    It names people and can forge marks, so encrypt it before it leaves this machine.
    """
    from sipmark.app.system import System
    from sipmark_scheduler.operations.backup import back_up

    saved = back_up(System.at(options.for_command()), file)
    output.show([saved.as_json()], as_json, _HEADINGS, _line)
    for fault in saved.faults:
        output.complain(f"The backup is incomplete: {fault}.")
    if saved.faults:
        output.remark("Keep your earlier backups. Run `sipmark audit --repair`, and back up again.")
        raise typer.Exit(1)


def restore(
    file: Annotated[str, typer.Argument(metavar="FILE", help="What `sipmark backup` wrote.")],
    as_json: options.AsJson = False,
) -> None:
    """Fill an unused home, ledger and store from a backup.

    They are those that are configured now, and need not be of the kind that the backup came from.
    Nothing is overwritten.
    """
    from sipmark.app.system import System
    from sipmark_scheduler.operations import backup as restoring

    restored = restoring.restore(System.at(options.for_command()), file)
    output.show([restored.as_json()], as_json, _HEADINGS, _line)
    for place in restored.kept:
        output.remark(f"{place} differs from the backup's, and was left as it is.")
    for place, was_added in restored.later.items():
        done = "is in the catalogue again" if was_added else "is locked or damaged. Add it again"
        output.remark(f"The master {place} came after the backup, and {done}.")
    output.remark("Restored. Now run `sipmark audit`.")


def _line(row: output.Row) -> Iterator[tuple[object, ...]]:
    counts = (f"{row[name]:,}" for name in ("masters", "copies", "files"))
    yield output.minute(row["created_at"]), *counts, row["file"]
