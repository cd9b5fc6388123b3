"""Who is let in, route by route."""

import re
import socket

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from sipmark.ledger.access.tokens import Scope
from sipmark_scheduler.web import api, console
from tests.support.waiting import eventually
from tests.web.serving import AS_BROWSER, OPERATOR_TOKEN, form_token

OPEN = {
    *("GET /healthz", "GET /sign-in", "POST /sign-in"),
    *("GET /v1/downloads/{link}", "HEAD /v1/downloads/{link}"),
}
ADMITTED = {
    "order": ["POST /v1/masters", "POST /v1/copies"],
    "order read": ["GET /v1/copies/{number}"],
    "order download": ["GET /v1/copies/{number}/file", "POST /v1/copies/{number}/links"],
    "order trace read": ["GET /v1/jobs/{id}"],
    "trace": ["POST /v1/traces", "POST /traces"],
    "trace read": [
        *("GET /v1/jobs/{id}/report", "GET /", "GET /traces", "GET /traces/{id}"),
        "POST /sign-out",
    ],
    "read": [
        *("GET /v1/copies", "GET /v1/batches", "GET /v1/batches/{id}", "GET /v1/batches/{id}/jobs"),
        *("GET /v1/audits", "GET /v1/audits/{id}", "GET /v1/audits/{id}/findings"),
        *("GET /v1/audits/{id}/report", "GET /v1/audits/{id}/report.csv"),
        *("GET /copies", "GET /copies/{number}", "GET /batches", "GET /batches/{id}"),
        *("GET /audits", "GET /audits/{id}"),
    ],
    "metrics": ["GET /metrics"],
    " ".join(Scope): ["GET /openapi.json"],
}
SCOPES_OF = {route: scopes.split() for scopes, routes in ADMITTED.items() for route in routes}


def ask(client, route):
    method, path = route.split()
    return client.request(method, re.sub(r"\{\w+\}", "1", path))


def test_every_route_is_accounted_for():
    routes = iter_route_contexts([*api.router.routes, *console.router.routes])
    served = {f"{method} {route.path}" for route in routes for method in route.methods}
    assert served | {"GET /openapi.json"} == OPEN | set(SCOPES_OF)


def test_every_route_refuses_a_missing_wrong_or_revoked_token(server):
    revoked = server.holder_of(*Scope)
    browser = server.signed_in(revoked.token)
    assert browser.get("/copies").status_code == 200
    server.revoke(revoked)
    for client in (server.stranger, server.client(OPERATOR_TOKEN[:-1]), revoked, browser):
        for route in SCOPES_OF:
            answer = ask(client, route)
            assert (answer.status_code, answer.json()["error"]) == (401, "unauthorized"), route
        assert client.get("/healthz").json() == {"status": "ok"}
    assert server.stranger.post("/sign-in", data={"token": revoked.token}).status_code == 401


@pytest.mark.parametrize("scope", list(Scope))
def test_every_route_refuses_a_token_without_its_scope(server, scope):
    holder = server.holder_of(scope)
    statuses = {route: ask(holder, route).status_code for route in SCOPES_OF}
    refused = {route for route, status in statuses.items() if status == 403}
    assert refused == {route for route, scopes in SCOPES_OF.items() if scope not in scopes}
    assert max(statuses.values()) < 500


def test_a_shop_learns_nothing_of_anothers_orders(server, shop, master, tmp_path):
    other = server.holder_of("order")
    ordered = other.order(master, "their-buyer")
    copy = other.result(ordered)
    row = f"/v1/copies/{copy['number']}"
    for answer in (
        *(shop.get(path) for path in (ordered.headers["Location"], row, f"{row}/file")),
        shop.post(f"{row}/links"),
        server.holder_of("order", "read").get(f"{row}/file"),
    ):
        assert answer.status_code == 404
    assert server.holder_of("read").get(row).json() == copy
    assert server.holder_of("download").file(copy) == other.file(copy)
    assert server.stranger.post("/sign-in", data={"token": shop.token}).status_code == 403

    (found := tmp_path / "found.pdf").write_bytes(other.file(copy))
    refused = shop.buy(shop.upload(found), "anyone")
    assert refused["status"] == "refused"
    assert str(copy["number"]) not in str(refused)


@pytest.mark.parametrize("path", ["/v1/masters", "/v1/traces", "/traces"])
def test_an_upload_is_refused_before_it_is_read(server, path):
    for token, status in (("wrong", b"401"), (server.holder_of("read").token, b"403")):
        head = (
            f"POST {path} HTTP/1.1\r\nHost: here\r\nAuthorization: Bearer {token}\r\n"
            "Content-Type: multipart/form-data; boundary=b\r\nContent-Length: 1000\r\n\r\n"
        )
        with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port), 60) as line:
            line.sendall(head.encode())
            assert line.makefile("rb").readline().split()[1] == status


def test_a_link_that_is_altered_expired_or_revoked_is_refused(server, shop, master):
    copy, other = shop.buy(master, "a"), shop.buy(master, "b")
    base, _, link = shop.link(copy).rpartition("/")
    number, token, expiry, signature = link.split(".")
    for altered in (
        (other["number"], token, expiry, signature),
        (number, 0, expiry, signature),
        (number, token, int(expiry) + 1, signature),
        (number, token, expiry, signature[:-1] + "01"[signature[-1] == "0"]),
        (number, token, expiry),
        (f"0{number}", token, expiry, signature),
    ):
        assert server.stranger.get(f"{base}/{'.'.join(map(str, altered))}").status_code == 403

    brief = shop.link(copy, seconds=1)
    eventually(lambda: server.stranger.get(brief).status_code == 410)
    assert "This link has expired" in server.stranger.get(brief, headers=AS_BROWSER).text
    assert server.stranger.get(f"{base}/{link}").status_code == 200
    server.revoke(shop)
    assert server.stranger.get(f"{base}/{link}").status_code == 403


def test_forms_from_other_sites_are_refused(server, book, master):
    browser, another = server.signed_in(OPERATOR_TOKEN), server.signed_in(OPERATOR_TOKEN)
    own, found = {"form_token": form_token(browser)}, {"file": book.read_bytes()}
    for form, headers in (
        ({}, {}),
        ({"form_token": form_token(another)}, {}),
        (own, {"Origin": "null"}),
        (own, {"Sec-Fetch-Site": "same-site"}),
    ):
        assert browser.post("/traces", data=form, files=found, headers=headers).status_code == 403
        assert browser.post("/sign-out", data=form, headers=headers).status_code == 403
    signing_in = {"data": {"token": OPERATOR_TOKEN}, "headers": {"Sec-Fetch-Site": "cross-site"}}
    assert server.stranger.post("/sign-in", **signing_in).status_code == 403
    assert browser.order(master, "a").status_code == 401

    cookies = dict(browser.cookies)
    assert browser.post("/sign-out", data=own, headers={"Origin": server.url}).status_code == 303
    browser.cookies = cookies
    assert (browser.get("/copies").status_code, another.get("/copies").status_code) == (401, 200)


@pytest.mark.parametrize(
    ("wanted", "given"),
    [("/copies?q=a%26b", "/copies?q=a%26b"), ("//127.0.0.1/", "/"), ("/\\127.0.0.1", "/")],
)
def test_signing_in_leads_only_to_the_consoles_own_pages(server, wanted, given):
    answer = server.client().post("/sign-in", data={"token": OPERATOR_TOKEN, "next": wanted})
    assert answer.headers["Location"] == given
    assert "HttpOnly" in answer.headers["Set-Cookie"]
