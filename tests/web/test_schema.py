"""Requests made from the OpenAPI document, good and bad, by schemathesis."""

import json
import subprocess
import sys
from contextlib import closing

from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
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
