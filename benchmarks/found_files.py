"""What a second audit of the same found files costs, beside the first.

    python -m benchmarks.found_files FOLDER

The folder's first PDF is the catalogue. The found files are the whole folder and one copy. All work
is done in this process, after one trace has loaded the libraries. Prints a Markdown table.
"""

import logging
import shutil
import sys
import tempfile
import time
from pathlib import Path

from sqlalchemy import func, select

from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.ledger.models.base import Base
from sipmark_scheduler.operations.audit_reports import conclude_ended
from sipmark_scheduler.operations.jobs import Service
from tests.support.batches import CopyRequest, audit, mark, work


def rows_in(system: System) -> int:
    with system.ledger.read() as db:
        counts = (select(func.count()).select_from(table) for table in Base.metadata.sorted_tables)
        return sum(db.execute(count).scalar_one() for count in counts)


def main(folder: Path) -> None:
    logging.disable(logging.WARNING)  # about the findings
    with tempfile.TemporaryDirectory() as home:
        own = {"home": home, "database_url": f"sqlite:///{home}/ledger", "store": f"{home}/store"}
        system = System.open(Settings.load(**own))
        [copy] = mark(system, [min(folder.glob("*.pdf"))], Path(home, "out"), CopyRequest("reader"))
        found = [str(folder.absolute()), shutil.copy(copy["output"], f"{home}/leak.pdf")]
        Service(system).trace([copy["output"]], report=True)
        work(system)
        print("| Audit | CPU seconds | Rows added |\n|---|---|---|")
        for name, searched in (("First", found), ("Second", found), ("With no found files", [])):
            rows, started = rows_in(system), time.process_time()
            audit(system, found=searched)
            conclude_ended(system)
            print(f"| {name} | {time.process_time() - started:.2f} | {rows_in(system) - rows} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
