"""Running and timing whole commands, for speed.py."""

import os
import shutil
import sqlite3
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from tests.support.commands import COMMAND


class Bench:
    def __init__(self, scratch: Path, titles: list[Path], book: Path, rounds: int) -> None:
        self.scratch, self.titles, self.book, self.rounds = scratch, titles, book, rounds
        self.home, self.out = scratch / "home", scratch / "out"
        self.peak_memory = 0

    def reset(self) -> None:
        for folder in (self.home, self.out, self.scratch / "peer"):
            shutil.rmtree(folder, ignore_errors=True)
        os.sync()

    def time(
        self, *words: object, watch_memory: bool = False, code: int = 0, **settings: object
    ) -> float:
        settings = {"home": self.home, "concurrency": 2} | settings
        variables = {f"SIPMARK_{name.upper()}": str(value) for name, value in settings.items()}
        start = time.perf_counter()
        with (self.scratch / "stdout").open("wb") as stdout:
            process = subprocess.Popen(
                list(map(str, words)),
                stdout=stdout,
                stderr=subprocess.DEVNULL,
                env=os.environ | variables,
            )
            while watch_memory and process.poll() is None:
                self.peak_memory = max(self.peak_memory, peak_memory(process.pid))
                time.sleep(0.1)
            if process.wait() != code:
                sys.exit(f"failed: {words[:6]}")
        return time.perf_counter() - start

    def mark(self, sources: list[Path], readers: range, **settings: object) -> float:
        named = [word for reader in readers for word in ("--to", f"reader-{reader}")]
        return self.time(
            *COMMAND, "mark", *sources, "--out", self.out, *named, "--json", **settings
        )

    def copies(self) -> list[Path]:
        return sorted(self.out.rglob("*.pdf"))

    def peer(self, work: str, files: list[Path]) -> float:
        return self.time(
            sys.executable, "-m", "benchmarks.peers", work, self.scratch / "peer", *files
        )

    def medians(self, run: Callable[[], tuple[float, float]]) -> tuple[float, float, float]:
        """Of two times, and of their ratio within a round: a machine's speed drifts."""
        runs = [(self.reset(), run())[1] for _ in range(self.rounds)]
        ours, theirs = (statistics.median(column) for column in zip(*runs, strict=True))
        return ours, theirs, statistics.median(ours / theirs for ours, theirs in runs)

    def working_time(self) -> float:
        """From the start of the latest batch's first job to the end of its last."""
        with closing(sqlite3.connect(self.home / "ledger.sqlite3")) as ledger:
            (days,) = ledger.execute(
                "SELECT julianday(max(finished_at)) - julianday(min(started_at)) FROM jobs"
                " WHERE batch_id = (SELECT max(id) FROM batches)"
            ).fetchone()
        return days * 86400


def peak_memory(pid: int) -> int:
    """The most resident memory, in kB, that any one of a process's descendants has had."""
    peaks = [0]
    with suppress(OSError, IndexError):
        peaks.append(int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            peaks += map(peak_memory, map(int, children.read_text().split()))
    return max(peaks)
