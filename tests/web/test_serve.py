"""The commands `serve` and `token`."""

import re
import signal
from contextlib import closing

import httpx
import pytest

from sipmark.storage import places
from tests.support.processes import descendants, living
from tests.support.serving import Server
from tests.support.waiting import eventually


def test_with_nothing_set_it_shows_a_token_and_leaves_no_process(sipmark, book):
    with closing(Server(sipmark, api_token="", concurrency=1)) as server:
        assert server.url.startswith("http://127.0.0.1:")
        token = re.search(r"Token for this run: (\S+)", server.started.stdout)[1]
        assert f"open {server.url} and sign in with that token" in server.started.stdout
        operator, browser = server.client(token), server.signed_in(token)
        copy = operator.buy(operator.upload(book), "reader-1")
        link = httpx.URL(operator.link(copy)).path
        family = descendants(server.started.pid)
        server.started.signal_group(signal.SIGINT)
        assert server.started.wait().code == 0
        eventually(lambda: not living(family))
        assert token not in server.started.stderr

    with closing(Server(sipmark, public_url="https://marks.example/", concurrency=1)) as server:
        assert server.client(token).get("/v1/copies").status_code == 401
        server.stranger.cookies = browser.cookies
        assert server.stranger.get("/copies").status_code == 401
        assert server.stranger.get(link).status_code == 200
        assert server.operator.link(copy).startswith("https://marks.example/v1/downloads/")
        family = descendants(server.started.pid)
    eventually(lambda: not living(family))


def test_it_serves_from_a_store_in_a_bucket(sipmark, s3, book, monkeypatch):
    sipmark.environment |= s3.environment
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    with closing(Server(sipmark, store=f"s3://{s3.new_bucket()}/store", concurrency=1)) as server:
        operator = server.operator
        copy = operator.buy(operator.upload(book), "reader-1")
        found = {"file": ("found.pdf", operator.file(copy))}
        verdict = operator.result(operator.post("/v1/traces?report=true", files=found))
        assert str(copy["number"]) in operator.get(verdict["report"]).text

        link, content = operator.link(copy), found["file"][1]
        part = server.stranger.get(link, headers={"Range": "bytes=10-19"})
        assert (part.content, part.headers["Content-Type"]) == (content[10:20], "application/pdf")
        places.remove(copy["output"])
        again = server.stranger.get(link)
        assert again.content == content
        assert again.headers["Last-Modified"] == part.headers["Last-Modified"]


def test_a_token_is_made_renewed_and_revoked(server, master):
    sipmark = server.sipmark
    secret = sipmark.run("token", "create", "bookshop", "--scopes", "order, Trace").stdout.strip()
    old, browser = server.client(secret), server.signed_in(secret)
    job = old.order(master, "a", "order-1").json()["id"]
    assert not any(secret.encode() in file.read_bytes() for file in sipmark.home.glob("ledger*"))

    [renewed] = sipmark.rows("token", "renew", "bookshop")
    new = server.client(renewed["token"])
    assert new.order(master, "a", "order-1").json()["id"] == job
    assert [client.get("/traces").status_code for client in (old, browser, new)] == [401, 401, 200]

    [limited] = sipmark.rows("token", "limit", "bookshop", "--rate", 1)
    assert (limited["rate"], limited["own_masters"]) == (1, False)
    assert [new.get("/traces").status_code for _ in range(2)] == [200, 429]
    assert (
        "scope trace" in sipmark.run("token", "limit", "bookshop", "--own-masters", code=2).stderr
    )

    sipmark.run("token", "revoke", "bookshop")
    assert new.get("/traces").status_code == 401
    [listed] = [token for token in sipmark.rows("token", "list") if token["name"] == "bookshop"]
    assert listed["scopes"] == ["order", "trace"]
    assert listed["revoked_at"] and "token" not in listed


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "Address already in use"),
        ({"webhook_urls": "http://127.0.0.1:1/"}, "SIPMARK_WEBHOOK_SECRET is not usable"),
    ],
)
def test_it_says_why_it_cannot_start(server, sipmark, settings, cause):
    taken = httpx.URL(server.url).port
    assert cause in sipmark.run("serve", "--port", taken, code=2, **settings).stderr
