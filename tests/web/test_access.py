"""Who is let in, route by route."""

import re
import socket

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from sipmark.ledger.tokens import Caller, Scope
from sipmark_scheduler.web import api, console
from sipmark_scheduler.web.errors import HttpError
from sipmark_scheduler.web.middleware import RateLimiter
from tests.support.serving import AS_BROWSER, OPERATOR_TOKEN, form_token
from tests.support.waiting import eventually

OPEN = {"GET /healthz", "GET /sign-in", "POST /sign-in", "GET /v1/downloads/{link}"}
ADMITTED = {
    "order": [
        *("POST /v1/masters", "POST /v1/copies", "POST /titles", "POST /titles/{id}/editions"),
        *("GET /issue", "POST /issue", "POST /v1/batches"),
    ],
    "order read": [
        *("GET /v1/masters", "GET /v1/masters/{id}", "GET /v1/titles", "GET /v1/copies"),
        *("GET /v1/copies/{number}", "GET /v1/copies/{number}/links"),
        *("GET /v1/copies/{number}/downloads", "GET /titles", "GET /titles/{id}"),
        *("GET /batches/{id}", "GET /copies/{number}"),
    ],
    "order download": [
        *("GET /batches/{id}/mail", "POST /batches/{id}/mail"),
        *("GET /v1/copies/{number}/file", "POST /v1/copies/{number}/links"),
        *("GET /v1/batches/{id}/copies.zip", "POST /v1/batches/{id}/links"),
        *("POST /copies/{number}/links", "POST /batches/{id}/links"),
    ],
    "order manage": [
        *(f"POST /v1/masters/{{id}}/{verb}" for verb in ("current", "move", "detach")),
        *("PATCH /v1/masters/{id}", "PATCH /v1/copies/{number}", "POST /titles/{id}"),
        *("POST /v1/batches/{id}/cancel", "POST /v1/batches/{id}/retry"),
        *("POST /batches/{id}/cancel", "POST /batches/{id}/retry", "POST /batches/{id}/retire"),
        *(f"POST /titles/{{id}}/{verb}" for verb in ("current", "move", "detach", "withdraw")),
        *("GET /titles/{id}/move", "POST /copies/{number}/retire"),
    ],
    "manage": [
        *("GET /v1/masters/{id}/purge", "POST /v1/masters/{id}/purge"),
        *("GET /titles/{id}/purge", "POST /titles/{id}/purge"),
    ],
    "order download manage": ["DELETE /v1/links/{id}", "POST /links/{id}/revoke"],
    "order trace read": ["GET /v1/jobs/{id}"],
    "trace": [
        *("POST /v1/traces", "POST /v1/cases/{id}/traces"),
        *("POST /traces", "POST /traces/{id}/again"),
    ],
    "trace manage": ["PATCH /v1/cases/{id}", "POST /traces/{id}"],
    "trace read": [
        *("GET /v1/jobs/{id}/report", "GET /v1/cases", "GET /v1/cases/{id}"),
        *("GET /v1/jobs/{id}/evidence.zip", "GET /traces/{id}/report"),
        *("GET /", "GET /traces", "GET /traces/{id}", "POST /sign-out"),
    ],
    "read": [
        *("GET /v1/batches", "GET /v1/batches/{id}", "GET /v1/batches/{id}/jobs"),
        *("GET /v1/audits", "GET /v1/audits/{id}", "GET /v1/audits/{id}/findings"),
        *("GET /v1/audits/{id}/report", "GET /v1/audits/{id}/report.csv"),
        *("GET /copies", "GET /batches", "GET /audits", "GET /audits/{id}"),
    ],
    "metrics": ["GET /metrics"],
    " ".join(Scope): ["GET /openapi.json"],
}
SCOPES_OF = {route: scopes.split() for scopes, routes in ADMITTED.items() for route in routes}


def ask(client, route):
    method, path = route.split()
    return client.request(method, re.sub(r"\{\w+\}", "0", path))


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


def test_head_is_answered_as_get_is(server):
    for route in (route for route in {*SCOPES_OF, *OPEN} if route.startswith("GET")):
        for client in (server.operator, server.stranger):
            got, head = ask(client, route), ask(client, route.replace("GET", "HEAD"))
            assert (head.status_code, head.content) == (got.status_code, b""), route
            assert head.headers.get("Content-Type") == got.headers.get("Content-Type")


def test_every_form_of_the_console_needs_its_form_token(server):
    browser = server.signed_in(OPERATOR_TOKEN)
    for route in (route for route in SCOPES_OF if re.match("POST (?!/v1)", route)):
        answer = ask(browser, route)
        assert (answer.status_code, "current sign-in" in answer.text) == (403, True), route


def test_a_token_is_held_to_its_rate(server):
    limited = server.holder_of("order", rate=3)
    answers = [limited.get("/v1/copies") for _ in range(5)]
    assert [answer.status_code for answer in answers] == [200, 200, 200, 429, 429]
    assert 1 <= int(answers[-1].headers["Retry-After"]) <= 60
    assert answers[-1].json()["error"] == "too_many_requests"
    assert server.holder_of("order", rate=3).get("/v1/copies").status_code == 200


def test_a_rate_frees_up_when_it_said_it_would(monkeypatch):
    limiter, caller = RateLimiter(), Caller(1, "shop", frozenset(), rate=2)

    def wait_at(seconds):
        monkeypatch.setattr("sipmark_scheduler.web.middleware.monotonic", lambda: seconds)
        try:
            limiter.admit(caller)
        except HttpError as error:
            return int(error.headers["Retry-After"])
        return 0

    assert [wait_at(seconds) for seconds in (0, 20, 30, 59.5, 60, 61, 80)] == [
        0,
        0,
        30,
        1,
        0,
        19,
        0,
    ]


def test_a_shop_learns_nothing_of_anothers_orders(server, shop, master, tmp_path):
    other = server.holder_of("order")
    ordered = other.order(master, "their-buyer")
    copy = other.result(ordered)
    row = f"/v1/copies/{copy['number']}"
    for answer in (
        *(shop.get(path) for path in (ordered.headers["Location"], row, f"{row}/file")),
        *(shop.get(path) for path in (f"{row}/links", f"{row}/downloads", row[3:])),
        shop.post(f"{row}/links"),
        shop.patch(row, json={"retired": True}),
        shop.delete(f"/v1/links/{other.post(f'{row}/links').json()['id']}"),
        server.holder_of("order", "read").get(f"{row}/file"),
    ):
        assert answer.status_code == 404
    assert shop.items("/v1/copies") == shop.items("/v1/copies", q="their-buyer") == []
    reader = server.holder_of("read")
    assert reader.get(row).json() | {"output": None} == copy
    assert "url" not in reader.get(ordered.headers["Location"]).json()
    assert server.holder_of("download").file(copy) == other.file(copy)
    assert server.stranger.post("/sign-in", data={"token": shop.token}).status_code == 403

    (found := tmp_path / "found.pdf").write_bytes(other.file(copy))
    uploaded = shop.send_master(found).json()
    refused = shop.buy(uploaded["id"], "anyone")
    assert (refused["status"], refused["refusal"]) == ("refused", "marked-master")
    told = uploaded, refused, shop.items("/v1/copies"), shop.items("/v1/titles")
    assert str(copy["number"]) not in str(told)
    assert str(copy["number"]) in reader.get(f"/v1/masters/{uploaded['id']}").json()["reason"]


@pytest.mark.parametrize("path", ["/v1/masters", "/v1/traces", "/traces", "/titles", "/issue"])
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
