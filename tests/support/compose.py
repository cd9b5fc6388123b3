"""docker-compose.yml as local processes: only hosts, ports and mounted folders are replaced."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.support.programs import require
from tests.support.waiting import eventually

PROJECT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def configuration(variables: dict[str, str]) -> subprocess.CompletedProcess[str]:
    """What Compose makes of the file, which needs no engine."""
    words = ["--env-file", os.devnull, "config", "--format", "json"]
    environment = {"PATH": os.defpath, "HOME": os.devnull} | variables
    command = [require("docker-compose"), *words]
    return subprocess.run(command, cwd=PROJECT, env=environment, capture_output=True, text=True)


class Deployment:
    def __init__(self, folder: Path, variables: dict[str, str]) -> None:
        self.folder, self.services = folder, json.loads(configuration(variables).stdout)["services"]
        with ExitStack() as held:
            free = (held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3))
            ports = [str(server.getsockname()[1]) for server in free]
        self.ports = dict(zip(("5432", "6379", "8000"), ports, strict=True))
        programs = map(require, ("pg_isready", "redis-server", "redis-cli", "grep"))
        self._path = os.pathsep.join(map(str, [BIN, *(Path(each).parent for each in programs)]))
        self._database = Path(tempfile.mkdtemp(prefix="sipmark-test-", dir="/tmp"))
        self.processes: dict[str, list[subprocess.Popen[bytes]]] = {}

    def up(self, **scale: int) -> None:
        while waiting := [name for name in self.services if name not in self.processes]:
            name = next(n for n in waiting if self._needs(n).keys() <= self.processes.keys())
            for other, need in self._needs(name).items():
                if need["condition"] == "service_healthy":
                    self.await_health(other)
                else:
                    assert self.processes[other][0].wait(120) == 0, self.log(other)
            self.processes[name] = [self._start(name) for _ in range(scale.get(name, 1))]

    def await_health(self, name: str) -> None:
        def healthy() -> bool:
            assert all(each.poll() is None for each in self.processes[name]), self.log(name)
            return self.is_healthy(name)

        eventually(healthy)

    def is_healthy(self, name: str) -> bool:
        form, *words = self.services[name]["healthcheck"]["test"]
        return (
            self.run(name, *(["/bin/sh", "-c"] if form == "CMD-SHELL" else []), *words).returncode
            == 0
        )

    def run(self, name: str, *words: str) -> subprocess.CompletedProcess[str]:
        """As `docker compose exec` would."""
        command, environment = [self.local(name, word) for word in words], self.environment(name)
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)

    def local(self, name: str, text: str) -> str:
        mounts = {v["target"]: self.folder / v["source"] for v in self.services[name]["volumes"]}
        swaps = mounts | self.ports | {"0.0.0.0": "127.0.0.1"}
        swaps |= {f"@{host}:": "@127.0.0.1:" for host in self.services}
        return re.sub("|".join(map(re.escape, swaps)), lambda found: str(swaps[found[0]]), text)

    def environment(self, name: str) -> dict[str, str]:
        given = self.services[name]["environment"]
        return {key: self.local(name, value) for key, value in given.items()} | {"PATH": self._path}

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def close(self) -> None:
        for name, processes in self.processes.items():
            for process in (each for each in processes if each.poll() is None):
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGQUIT if name == "postgres" else signal.SIGKILL)
                process.wait()
        shutil.rmtree(self._database, ignore_errors=True)

    def _needs(self, name: str) -> dict[str, dict[str, str]]:
        return self.services[name].get("depends_on", {})

    def _start(self, name: str) -> subprocess.Popen[bytes]:
        service = self.services[name]
        for volume in service["volumes"]:
            (self.folder / volume["source"]).mkdir(exist_ok=True)
        options = {"cwd": self.folder / service["volumes"][0]["source"]}
        if name == "postgres":
            options = {"cwd": self._database, "user": "nobody" if os.geteuid() == 0 else None}
            command = self._set_up_postgres(service["environment"], options)
        else:
            command = [self.local(name, word) for word in service["command"]]
            command += ["--bind", "127.0.0.1"] if name == "redis" else []
        with (self.folder / f"{name}.log").open("ab") as log:
            options |= {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return subprocess.Popen(
                command, env=self.environment(name), start_new_session=True, **options
            )

    def _set_up_postgres(self, given: dict[str, str], options: dict) -> list[str]:
        """What the image does with its three variables."""
        (self._database / "password").write_text(given["POSTGRES_PASSWORD"])
        if options["user"]:
            shutil.chown(self._database, options["user"])
        server, quiet = [require("postgres")], options | {"check": True, "capture_output": True}
        login = ["-U", given["POSTGRES_USER"], "--pwfile=password", "-A", "scram-sha-256"]
        subprocess.run(
            [require("initdb"), "data", *login, "-E", "UTF8", "--no-locale", "-N"], **quiet
        )
        create = f"CREATE DATABASE {given['POSTGRES_DB']}".encode()
        subprocess.run([*server, "--single", "-F", "-D", "data", "postgres"], input=create, **quiet)
        return [*server, "-D", "data", "-F", "-h", "127.0.0.1", "-p", self.ports["5432"], "-k", ""]
