"""Requests made from the OpenAPI document, good and bad, by schemathesis and a generated client."""

import io
import json
import subprocess
import sys
from contextlib import closing
from importlib import import_module

import pytest

from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.serving import OPERATOR_TOKEN, Server

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance"
# Every route is fuzzed. Boundaries are tried on those that change something, and on the search of
# copies, as the other GET routes share its kinds of parameter. Unknown methods meet no route.
CONFIG = """
[phases.coverage]
unexpected-methods = []
[[operations]]
include-method = "GET"
exclude-path = "/v1/copies"
phases.coverage.enabled = false
"""
KNOWN = '[[operations]]\ninclude-path-regex = "^/v1/{}"\nparameters = {{ "{}" = {!r} }}\n'


def test_generated_clients_keep_the_link_that_0_1_0_gave(server):
    link = server.operator.get("/openapi.json").json()["components"]["schemas"]["Link"]
    assert {"url", "expires_at"} <= set(link["required"])


def test_a_generated_client_has_every_route_and_orders_downloads_and_traces(
    server, book, tmp_path, monkeypatch
):
    schema = server.operator.get("/openapi.json").json()
    (tmp_path / "openapi.json").write_text(json.dumps(schema))
    (tmp_path / "config.json").write_text('{"post_hooks": []}')  # which only format the code
    command = require("openapi-python-client"), "generate", "--path", "openapi.json"
    options = "--meta", "none", "--config", "config.json", "--fail-on-warning"
    ran = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    routes = {route["operationId"] for path in schema["paths"].values() for route in path.values()}
    modules = {file.stem: file.parent.name for file in tmp_path.glob("*/api/*/[!_]*.py")}
    assert set(modules) == routes

    monkeypatch.syspath_prepend(tmp_path)
    package, models, types = (
        import_module(f"sipmark_client{m}") for m in ("", ".models", ".types")
    )
    calls = {n: import_module(f"sipmark_client.api.{tag}.{n}") for n, tag in modules.items()}
    with package.AuthenticatedClient(
        server.url, OPERATOR_TOKEN, httpx_args={"trust_env": False}
    ) as client:

        def call(route, *path, **arguments):
            return calls[route].sync(*path, client=client, **arguments)

        upload = models.UploadMasterBody(types.File(io.BytesIO(book.read_bytes()), book.name))
        master = call("upload_master", body=upload, prefer="wait=110").id
        order = models.Order(master=master, recipient="generated")
        copy = call("order_copy", body=order, prefer="wait=110", idempotency_key="generated").result
        found = types.File(call("download_copy", copy.number).payload, "found.pdf")
        job = call("trace", body=models.TraceBody([found]), prefer="wait=110", report=True)
        assert [match.number for match in job.result.matches] == [copy.number]
        assert call("get_evidence_archive", job.id).payload.read(2) == b"PK"
        assert str(copy.number) in call("get_evidence", job.id)
        people = ["a", models.Recipient("b", identifier="7")]
        assert call("order_batch", body=models.BatchOrder([master], people)).total == 2


@pytest.mark.slow
def test_no_request_meets_a_server_error(postgres, book, tmp_path):
    # PostgreSQL, as it is the stricter about numbers and text.
    with (
        closing(Sipmark(tmp_path, database_url=postgres.new_database(), concurrency=1)) as sipmark,
        closing(Server(sipmark)) as server,
    ):
        copy = server.operator.buy(master := server.operator.upload(book), "reader-1")
        case = server.operator.trace("found.pdf", b"No PDF")["id"]
        assert server.audit() == 1
        # An id that is drawn at random is never found, and its request would get no further.
        known = [
            ("copies$", "body.master", master),
            ("batches$", "body.titles", [master]),
            ("copies/", "path.number", copy["number"]),
            (
                "masters/",
                "path.id",
                server.operator.upload(prose_pdf(tmp_path / "purged.pdf", 1, 1)),
            ),
            ("cases/", "path.id", case),
        ]
        config = CONFIG + "".join(KNOWN.format(*each) for each in known)
        (tmp_path / "schemathesis.toml").write_text(config)
        schema = server.operator.get("/openapi.json").json()
        (tmp_path / "openapi.json").write_text(json.dumps(schema))
        command = [
            *(sys.executable, "-m", "schemathesis.cli", "run", "openapi.json", "--url", server.url),
            *("--header", f"Authorization: Bearer {OPERATOR_TOKEN}", "--no-color"),
            *("--checks", f"{CHECKS},response_schema_conformance", "--phases", "coverage,fuzzing"),
            *("--seed", "7", "--max-examples", "6", "--generation-database", "none"),
            *("--suppress-health-check", "all", "--request-timeout", "120"),
        ]
        ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        ordered = server.operator.items("/v1/copies")
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert f"Tested: {sum(map(len, schema['paths'].values()))}" in ran.stdout
    assert len(ordered) > 1
