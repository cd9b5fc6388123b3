"""The Dockerfile and docker-compose.yml, as far as they can be tried with no container engine."""

import json
import re
import shutil
import tomllib
from contextlib import closing

import httpx
import pytest
import redis

from sipmark.client import Client
from tests.support.compose import PROJECT, Deployment, configuration

SECRETS = {
    "POSTGRES_PASSWORD": "for-the-ledger",
    "REDIS_PASSWORD": "for-the-broker",
    "SIPMARK_API_TOKEN": "for-the-api-and-long-enough-for-it",
}


@pytest.mark.parametrize("missing", SECRETS)
def test_no_secret_has_a_default(missing):
    refused = configuration(SECRETS | {missing: ""})
    assert refused.returncode != 0
    assert f"{missing} is missing" in refused.stderr


def test_only_the_api_is_published_and_workers_can_scale():
    services = json.loads(configuration(SECRETS).stdout)["services"]
    ports = [(name, p["host_ip"]) for name, one in services.items() for p in one.get("ports", ())]
    assert ports == [("api", "127.0.0.1")]
    assert [name for name, one in services.items() if "healthcheck" not in one] == ["migrate"]
    assert not any(
        {"container_name", "network_mode", "user"} & one.keys() for one in services.values()
    )


def test_the_image_is_built_from_every_package_and_runs_unprivileged():
    dockerfile = (PROJECT / "Dockerfile").read_text()
    copied = {
        w for line in re.findall(r"^COPY (?!--)(.*) ", dockerfile, re.M) for w in line.split()
    }
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    named = {project["project"]["readme"], *project["project"].get("license-files", ())}
    assert copied == {"pyproject.toml", *named, *(package.split("/")[0] for package in packages)}
    assert set(re.findall(r"^!(.*)", (PROJECT / ".dockerignore").read_text(), re.M)) == copied
    assert re.findall(r"^USER (.*)", dockerfile, re.M) == ["10001:10001"]


@pytest.mark.slow
def test_its_commands_make_a_working_service(tmp_path, book):
    with closing(Deployment(tmp_path, SECRETS | {"WORKER_PROCESSES": "1"})) as compose:
        compose.up(worker=2)
        shutil.copy(book, tmp_path / "catalogue")
        url = compose.environment("scheduler")["SIPMARK_BROKER_URL"]
        with Client(url) as client:
            paths = (compose.local("api", p) for p in ("/data/catalogue/book.pdf", "/data/copies"))
            copy = client.embed(*paths, "reader-1").wait(120)
        assert copy["output"] == str(tmp_path / "copies/reader-1/book.pdf")
        for name in ("scheduler", "worker", "api"):
            compose.await_health(name)
        checks = compose.run("scheduler", "sipmark", "doctor", "--json").stdout.splitlines()
        assert {json.loads(check)["status"] for check in checks} == {"ok"}, checks

        with httpx.Client(
            base_url=f"http://127.0.0.1:{compose.ports['8000']}", trust_env=False
        ) as api:
            route, token = f"/v1/copies/{copy['number']}", SECRETS["SIPMARK_API_TOKEN"]
            assert api.get(route).status_code == 401
            record = api.get(route, headers={"Authorization": f"Bearer {token}"}).json()
        assert record["recipient"] == "reader-1"
        with pytest.raises(redis.AuthenticationError):
            redis.Redis("127.0.0.1", int(compose.ports["6379"]), retry=None).ping()

        stopping = [p for name in ("scheduler", "worker", "redis") for p in compose.processes[name]]
        for process in stopping:
            process.terminate()
        assert [process.wait(120) for process in stopping] == [0, 0, 0, 0]
        assert not compose.is_healthy("redis")
        assert not compose.is_healthy("worker")
        logs = "".join(map(compose.log, compose.services))
        assert not any(secret in logs for secret in SECRETS.values())
