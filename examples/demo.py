"""Mark a catalogue for three readers, leak one copy, trace it, and audit them all.

python examples/demo.py [FOLDER OF PDFS]

Each run has a new folder under demo/, with its own key and ledger.
"""

import json
import os
import shlex
import subprocess
import sys
from itertools import count
from pathlib import Path
from typing import Any

import pymupdf
from catalogue import make_catalogue
from rich.console import Console

READERS = ("reader-1", "reader-2", "reader-3")
LEAKER = "reader-2"

console = Console(highlight=False, markup=False, soft_wrap=True)


class Demo:
    def __init__(self) -> None:
        self.folder = next(f for n in count(1) if not (f := Path("demo", str(n))).exists())
        self.folder.mkdir(parents=True)
        # The user's own settings could lead to a real ledger.
        self._environment = {
            name: value for name, value in os.environ.items() if not name.startswith("SIPMARK_")
        } | {"SIPMARK_HOME": str(self.folder.absolute() / "home")}

    def show(self, title: str, *arguments: str | Path) -> int:
        """Run a command as the user would type it, and give its exit status."""
        console.print(f"\n{title}", style="bold")
        console.print(f"$ sipmark {shlex.join(map(str, arguments))}", style="cyan")
        return self._run(*arguments).returncode

    def ask(self, *arguments: str | Path) -> list[dict[str, Any]]:
        answer = self._run(*arguments, "--json", stdout=subprocess.PIPE).stdout
        return [json.loads(line) for line in answer.splitlines()]

    def _run(
        self, *arguments: str | Path, stdout: int | None = None
    ) -> subprocess.CompletedProcess[bytes]:
        command = [Path(sys.executable).with_name("sipmark"), *arguments]
        return subprocess.run(command, env=self._environment, stdout=stdout, check=False)


def resave(copy: Path, found: Path) -> None:
    """What a careful leaker does: another program, no metadata, another name."""
    with pymupdf.open(copy) as document:
        document.set_metadata({})
        document.del_xml_metadata()
        document.save(found, garbage=4, deflate=True, use_objstms=True)


def main(catalogue: Path | None) -> str | None:
    """Gives what went wrong, if anything did."""
    if catalogue and not catalogue.exists():
        return f"There is no {catalogue}. Give a folder of PDFs, or nothing for the examples."
    demo = Demo()
    if catalogue is None:
        make_catalogue(catalogue := demo.folder / "catalogue")

    readers = [word for reader in READERS for word in ("--to", reader)]
    out, found = demo.folder / "copies", demo.folder / "found.pdf"
    # A refused file is reported, and the demo goes on with the others.
    if demo.show("1. Mark a copy for each reader", "mark", catalogue, "--out", out, *readers) > 1:
        return "Marking could not start."
    copies = [c for c in demo.ask("lookup", "--recipient", LEAKER) if c["status"] == "marked"]
    if not copies:
        return "No PDF was marked, so there is nothing to trace."

    leaked = Path(copies[0]["output"])
    console.print("\n2. One copy leaks", style="bold")
    console.print(f"{os.path.relpath(leaked)} is re-saved by another program as {found}")
    resave(leaked, found)

    demo.show("3. Whose copy is it?", "trace", found)
    named = [match["recipient"] for line in demo.ask("trace", found) for match in line["matches"]]
    if named != [LEAKER]:
        return f"The trace should have named {LEAKER}."
    if demo.show("4. Is every issued copy still as it was written?", "audit"):
        return "The audit should have found every copy intact."

    console.print("\nTo go on with this ledger:", style="bold")
    console.print(f"$ export SIPMARK_HOME={demo.folder / 'home'}", style="cyan")
    console.print(f"$ .venv/bin/sipmark lookup --recipient {LEAKER}", style="cyan")
    return None


if __name__ == "__main__":
    try:
        sys.exit(main(Path(sys.argv[1]).expanduser() if len(sys.argv) > 1 else None))
    except KeyboardInterrupt:
        sys.exit(130)
