"""Running the real `sipmark` command, in a home of the test's own."""

import json
import os
import signal
import subprocess
import sys
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.ledger import schema
from sipmark.ledger.database import Ledger

COMMAND = [sys.executable, "-m", "sipmark_scheduler"]


@dataclass(frozen=True)
class Ran:
    code: int
    stdout: str
    stderr: str

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.stdout.splitlines()]


class Started:
    """A command in the background, in a process group of its own."""

    def __init__(self, words: list[str], environment: dict[str, str], logs: Path) -> None:
        self._stdout, self._stderr = logs.with_suffix(".out"), logs.with_suffix(".err")
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self.process = subprocess.Popen(
                [*COMMAND, *words],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment,
                cwd=logs.parent.parent,
                start_new_session=True,
            )
        self.pid = self.process.pid

    @property
    def stdout(self) -> str:
        return self._stdout.read_text()

    @property
    def stderr(self) -> str:
        return self._stderr.read_text()

    def signal_group(self, number: int) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, number)

    def wait(self, seconds: float = 180) -> Ran:
        return Ran(self.process.wait(seconds), self.stdout, self.stderr)

    def kill(self) -> None:
        self.signal_group(signal.SIGKILL)
        self.process.wait()


@cache
def _empty_ledger() -> bytes:
    """Migrating takes a tenth of a second, which hundreds of tests need not each spend."""
    with TemporaryDirectory() as folder:
        with closing(Ledger(file := Path(folder, "ledger"))) as ledger:
            schema.migrate(ledger)
        return file.read_bytes()


class Sipmark:
    """Commands run in `folder`. Keywords are settings: `window=2` sets SIPMARK_WINDOW."""

    def __init__(self, folder: Path, **settings: object) -> None:
        self.folder, self.home = folder, folder / "home"
        self.settings: dict[str, object] = {"home": self.home, "concurrency": 2, **settings}
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("SIPMARK_", "AWS_", "CELERY_", "FSSPEC_"))
        }
        self._started: list[Started] = []
        self._system: System | None = None

    def start(self, *words: object, **settings: object) -> Started:
        chosen = {name: value for name, value in (self.settings | settings).items() if value != ""}
        variables = {f"SIPMARK_{name.upper()}": str(value) for name, value in chosen.items()}
        logs = self.folder / "logs" / str(len(self._started))
        logs.parent.mkdir(parents=True, exist_ok=True)
        self._started.append(Started([*map(str, words)], self.environment | variables, logs))
        return self._started[-1]

    def run(self, *words: object, code: int | None = 0, **settings: object) -> Ran:
        """Wait for a command, which must end with this exit status and with no traceback."""
        ran = self.start(*words, **settings).wait()
        assert "Traceback" not in ran.stderr, ran.stderr
        assert code in (None, ran.code), f"exit status {ran.code}\n{ran.stdout}\n{ran.stderr}"
        return ran

    def rows(
        self, *words: object, code: int | None = 0, **settings: object
    ) -> list[dict[str, Any]]:
        return self.run(*words, "--json", code=code, **settings).rows

    @property
    def system(self) -> System:
        """The same installation, opened in this process."""
        if self._system is None:
            own = {name: v for name, v in self.settings.items() if name in Settings.model_fields}
            ledger = System.at(settings := Settings.load(**own)).ledger
            if ledger.is_sqlite and not self._started and not Path(ledger.name).exists():
                Path(ledger.name).write_bytes(_empty_ledger())
            self._system = System.open(settings)
        return self._system

    def close(self) -> None:
        for started in self._started:
            started.kill()
        if self._system:
            self._system.ledger.close()
