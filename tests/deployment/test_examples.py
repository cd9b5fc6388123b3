"""The examples for operators, with only their addresses and paths replaced."""

import re
import secrets
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import httpx

from sipmark_scheduler.web.parameters import _MOST_WAIT
from tests.support.programs import require
from tests.support.servers import free_port, self_signed
from tests.support.serving import OPERATOR_TOKEN, Server
from tests.support.waiting import eventually

EXAMPLES = Path(__file__).parents[2] / "examples" / "deploy"
NAMING = "ROLE", "DATABASE", "OWNER"


def example(name, replacements):
    text = (EXAMPLES / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


@contextmanager
def nginx(folder, site):
    scratch = "".join(
        f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    alone = "daemon off; master_process off; pid pid; events {}"
    (folder / "nginx.conf").write_text(f"{alone} http {{ {scratch}\n{site} }}")
    words = "-p", folder, "-c", "nginx.conf", "-e", "stderr"
    with subprocess.Popen([require("nginx"), *words]) as server:
        try:
            eventually(lambda: (folder / "pid").exists() or server.poll())
            yield
        finally:
            server.kill()


def test_a_new_database_is_served_through_the_tls_proxy(sipmark, postgres, book, tmp_path):
    name, port = f"marks_{secrets.token_hex(4)}", free_port()
    psql = require("psql"), "-X", "-v", "ON_ERROR_STOP=1", postgres.url("postgres")
    script = example("database.sql", {f"{word} sipmark": f"{word} {name}" for word in NAMING})
    subprocess.run(psql, input=script, text=True, check=True)
    sipmark.settings["database_url"] = postgres.url(name).replace("sipmark@", f"{name}@")
    public, (key, certificate) = f"https://127.0.0.1:{port}", self_signed(tmp_path)

    with closing(Server(sipmark, public_url=public, concurrency=1)) as server:
        addresses = {"443": f"127.0.0.1:{port}", "http://127.0.0.1:8000": server.url}
        files = {"/etc/ssl/marks/certificate.pem": certificate, "/etc/ssl/marks/key.pem": key}
        trust = ssl.create_default_context(cafile=certificate)
        with (
            nginx(tmp_path, example("nginx.conf", addresses | files)),
            httpx.Client(base_url=public, verify=trust, trust_env=False, timeout=120) as outside,
        ):
            token = {"Authorization": f"Bearer {OPERATOR_TOKEN}"}
            large = {"file": ("book.pdf", book.read_bytes() + b"\n" * (2 << 20))}
            assert outside.post("/v1/masters", files=large, headers=token).status_code == 201
            copy = server.operator.buy(server.operator.upload(book), "buyer")
            link = server.operator.link(copy)
            assert link.startswith(public)
            assert outside.get(link).content == server.operator.file(copy)
            signed_in = outside.post("/sign-in", data={"token": OPERATOR_TOKEN})
            assert "secure" in signed_in.headers["set-cookie"].lower()


def test_the_proxy_outlasts_the_longest_wait():
    [seconds] = re.findall(r"proxy_read_timeout (\d+)s;", example("nginx.conf", {}))
    assert int(seconds) >= _MOST_WAIT + 30


def test_systemd_accepts_the_unit(tmp_path):
    unit = example("sipmark@.service", {"/opt/sipmark/bin/sipmark": sys.executable})
    (tmp_path / "sipmark@.service").write_text(unit)
    verify = require("systemd-analyze"), "verify", tmp_path / "sipmark@worker.service"
    checked = subprocess.run(verify, capture_output=True, text=True)
    assert (checked.returncode, "sipmark" in checked.stderr) == (0, False), checked.stderr
