"""Downloads: ranges, links with caps, copies that are not kept, and a batch as a zip or a table."""

import csv
import hashlib
import hmac
import io
import re
import socket
import subprocess
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import timedelta
from html import unescape
from pathlib import Path

import pytest
from fastapi import FastAPI
from fastapi.responses import StreamingResponse
from sqlalchemy import func, select, update

from sipmark.ledger.models.access import Link
from sipmark.ledger.models.provenance import Copy
from sipmark.ledger.models.queue import Job
from sipmark.ledger.values import now
from sipmark.storage.places import current_version
from sipmark_scheduler.web import app
from tests.support.programs import require
from tests.support.serving import Server
from tests.support.waiting import eventually

LIST = """recipient,email,title
Ann Lee,ann@example.com,Dr
Ann Lee,lee@example.com,=1+1
=HYPERLINK(1),x@example.com,
../../up,y@example.com,
ANN LEE,z@example.com,
"""


def digest(content):
    return hashlib.sha256(content).hexdigest()


def issue(client, master, names):
    """Through the console's form, checked first. Gives the answer, and the form."""
    form = {"master": master, "list": names, "action": "check"}
    checked = client.post("/issue", data=form).text
    form |= dict(re.findall(r'name="(reviewed|nonce)" value="(\w+)"', checked), action="issue")
    return client.post("/issue", data=form), form


def test_a_file_that_is_gone_is_made_again_but_anothers_is_never_handed_out(server, master):
    operator = server.operator
    mine, theirs = operator.buy(master, "mine"), operator.buy(master, "theirs")
    link, own = operator.link(mine), operator.file(mine)
    Path(mine["output"]).write_bytes(operator.file(theirs))
    assert "has changed" in server.stranger.get(link).json()["cause"]
    Path(mine["output"]).unlink()
    assert server.stranger.get(link).content == own
    assert operator.get(f"/v1/copies/{mine['number']}").json() == mine


def test_ranges_are_those_asked_for(server, shop, master):
    job = shop.checkout(master, "a")
    whole = server.stranger.get(job["url"])
    content, tag, date = whole.content, whole.headers["ETag"], whole.headers["Last-Modified"]
    for headers, status, expected in (
        ({"Range": "bytes=0-0"}, 206, content[:1]),
        ({"Range": "bytes=-7", "If-Range": tag}, 206, content[-7:]),
        ({"Range": "bytes=5-99999999", "If-Range": date}, 206, content[5:]),
        ({"Range": "bytes=5-9", "If-Range": '"another"'}, 200, content),
        ({"Range": "pages=1"}, 200, content),
    ):
        answer = server.stranger.get(job["url"], headers=headers)
        assert (answer.status_code, answer.content) == (status, expected), headers
    beyond = server.stranger.get(job["url"], headers={"Range": f"bytes={len(content)}-"})
    assert (beyond.status_code, beyond.headers["Content-Range"]) == (416, f"bytes */{len(content)}")
    assert server.stranger.head(job["url"]).headers["Content-Length"] == str(len(content))


def test_a_link_is_capped_and_revoked_alone(server, shop, master):
    job, stranger = shop.checkout(master, "a", "sale", link={"downloads": 2}), server.stranger
    row = f"/v1/copies/{job['result']['number']}"
    parts = [{"Range": "bytes=0-99"}, {"Range": "bytes=100-"}, {}, {"Range": "bytes=1-"}]
    assert stranger.head(job["url"]).status_code == 200
    assert [stranger.get(job["url"], headers=h).status_code for h in parts] == [206, 206, 200, 410]
    assert shop.checkout(master, "a", "sale", link={"downloads": 2}) == job
    assert [(d["by"], d["kind"]) for d in shop.items(f"{row}/downloads")] == [
        (shop.name, "link")
    ] * 2

    first, second = (shop.post(f"{row}/links", json={"downloads": 3}).json() for _ in range(2))
    assert shop.delete(f"/v1/links/{first['id']}").status_code == 204
    assert "revoked" in stranger.get(first["url"]).json()["cause"]
    with ThreadPoolExecutor(8) as pool:
        racing = pool.map(lambda _: stranger.get(second["url"]).status_code, range(8))
    assert sorted(racing) == [200] * 3 + [410] * 5
    assert [link["status"] for link in shop.items(f"{row}/links")] == [
        "used up",
        "revoked",
        "used up",
    ]


def test_a_counted_download_is_resumed_a_few_times_within_an_hour(server, shop, master):
    copy, get = shop.buy(master, "a"), server.stranger.get
    often, late, revoked = (shop.link(copy, downloads=1) for _ in range(3))
    rest = {"Range": "bytes=100-"}
    for link in (often, late, revoked):
        with server.stranger.stream("GET", link) as dropped:
            start = next(dropped.iter_bytes(100))
        assert digest(start + get(link, headers=rest).content) == copy["sha256"]
        for anew in ({}, {"Range": "bytes=0-"}, {"Range": "bytes=1-"}, {"Range": "bytes=-9999999"}):
            assert get(link, headers=anew).status_code == 410
    statuses = [get(often, headers=rest).status_code for _ in range(6)]
    assert (statuses[:3], statuses[-1]) == ([206] * 3, 410)
    states = shop.items(f"/v1/copies/{copy['number']}/links")[:3]
    assert [(state["status"], state["used"]) for state in states] == [("used up", 1)] * 3
    shop.delete(f"/v1/links/{states[0]['id']}")
    with server.sipmark.system.ledger.write() as db:
        then = now() - timedelta(minutes=61)
        db.execute(update(Link).where(Link.id == states[1]["id"]).values(counted_at=then))
    assert [get(link, headers=rest).status_code for link in (late, revoked)] == [410, 410]


def test_preconditions_never_join_two_files_of_a_copy(server, shop, master):
    link = shop.link(copy := shop.buy(master, "a"), downloads=99)
    known = server.stranger.head(link).headers
    tag, date, long_ago = known["ETag"], known["Last-Modified"], "Sun Nov  6 08:49:37 1994"

    def statuses(*conditions):
        asked = ({"Range": "bytes=100-"} | each for each in conditions)
        return [server.stranger.get(link, headers=headers).status_code for headers in asked]

    cached = {"If-None-Match": f'"other", W/{tag}'}, {"If-Modified-Since": date}
    assert statuses(*cached, {"If-None-Match": "*"}) == [304] * 3
    failing = {"If-Match": f"W/{tag}"}, {"If-Unmodified-Since": long_ago}
    assert statuses(*failing, cached[0] | {"If-Match": '"other"'}) == [412] * 3
    assert shop.items(f"/v1/copies/{copy['number']}/links")[0]["used"] == 0
    assert shop.items(f"/v1/copies/{copy['number']}/downloads") == []
    resumes = (
        {"If-Match": tag},
        {"If-Unmodified-Since": date},
        {"If-Range": tag},
        {"If-Range": date},
    )
    overruled = failing[1] | {"If-Match": "*"}, cached[1] | {"If-None-Match": '"other"'}
    assert statuses(*resumes, *overruled, {"If-Unmodified-Since": "soon"}) == [206] * 7

    # As if an earlier release had written other bytes, which are now gone.
    Path(server.operator.get(f"/v1/copies/{copy['number']}").json()["output"]).unlink()
    with server.sipmark.system.ledger.write() as db:
        its_row = Copy.number == copy["number"]
        db.execute(update(Copy).where(its_row).values(sha256=(old := digest(b"other"))))
    stale = {"If-Match": f'"{old}"'}, resumes[1], {"If-Range": f'"{old}"'}, resumes[3]
    assert statuses(stale[3], *stale, cached[1]) == [200, 412, 412, 200, 200, 206]
    assert statuses({"If-Range": tag}) == [206]


def test_a_client_that_stops_reading_holds_small_pieces_and_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(app, "_STALLED_SECONDS", 0.2)
    (file := tmp_path / "large.pdf").write_bytes(bytes(32 << 20))
    version, site, stopping = current_version(str(file)), FastAPI(), threading.Event()
    assert len(next(version.read(slowly=True))) <= 64 << 10
    site.get("/")(lambda: StreamingResponse(version.read(slowly=True)))
    listener, server = app.listen("127.0.0.1", 0), app.Server(site, stopping)
    with ThreadPoolExecutor(1) as pool, socket.create_connection(listener.getsockname()) as client:
        pool.submit(server.run, [listener])
        try:
            client.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert client.recv(12) == b"HTTP/1.1 200"
            eventually(lambda: not (server.server_state.connections or server.server_state.tasks))
            assert len(client.makefile("rb").read()) < version.size
        finally:
            stopping.set()


def test_an_orders_link_is_renewed_when_it_has_expired_but_not_when_revoked(server, shop, master):
    job = shop.checkout(master, "a", link={"seconds": 1})
    eventually(lambda: server.stranger.head(job["url"]).status_code in (403, 410))
    assert shop.get(f"/v1/jobs/{job['id']}").json()["url"] != job["url"]
    [link] = shop.items(f"/v1/copies/{job['result']['number']}/links")
    shop.delete(f"/v1/links/{link['id']}")
    assert "url" not in shop.get(f"/v1/jobs/{job['id']}").json()


def test_a_link_of_the_first_release_still_works(server, master):
    copy = server.operator.buy(master, "a")
    claim = f"{copy['number']}.0.{int(time.time()) + 600}"
    secret = server.sipmark.system.keyring.get(copy["key_id"]).draw("download links", 0, 32)
    link = f"/v1/downloads/{claim}.{hmac.digest(secret, f'{claim}.'.encode(), 'sha256').hex()}"
    assert digest(server.stranger.get(link).content) == copy["sha256"]


def test_copies_that_are_not_kept_are_made_for_each_download(sipmark, book):
    def stored():
        return list((sipmark.home / "store/copies").rglob("*.pdf"))

    with closing(Server(sipmark, keep_days=1, concurrency=1)) as server:
        master = server.operator.upload(book)
        old, lost, young = (server.operator.buy(master, name) for name in ("old", "lost", "young"))
        with sipmark.system.ledger.write() as db:
            then = now() - timedelta(days=1.1)
            db.execute(update(Copy).where(Copy.number == old["number"]).values(kept_since=then))
        eventually(lambda: len(stored()) == 2)
        Path(lost["output"]).unlink()
        assert server.operator.get(f"/v1/audits/{server.audit()}").json()["changes"] == {}
        assert stored() == [Path(young["output"])]
        assert digest(server.operator.file(old)) == old["sha256"]
        assert Path(old["output"]).exists()

    def remakes():
        with sipmark.system.ledger.read() as db:
            return db.scalar(select(func.count()).where(Job.kind == "remake"))

    with sipmark.system.ledger.write() as db:
        db.execute(update(Copy).where(Copy.kept_since.is_not(None)).values(kept_since=then))
    with closing(Server(sipmark, keep_days=0, concurrency=1)) as server:
        eventually(lambda: not stored())
        job = server.operator.checkout(master, "brief", stamp="{recipient}, {date}")
        assert not stored()
        before = remakes()
        for first in range(0, 1000, 100):
            assert server.stranger.head(job["url"]).status_code == 200
            part = server.stranger.get(job["url"], headers={"Range": f"bytes={first}-{first + 99}"})
            assert len(part.content) == 100
        assert remakes() == before + 1
        with ThreadPoolExecutor(4) as pool:
            files = list(pool.map(lambda _: server.stranger.get(job["url"]).content, range(4)))
        assert set(map(digest, files)) == {job["result"]["sha256"]}
        eventually(lambda: not stored())
        [match] = server.operator.trace("a.pdf", files[0])["result"]["matches"]
        assert match["number"] == job["result"]["number"]
    sipmark.run("audit")  # without the setting


def test_a_retired_copy_is_left_out_of_audits_and_still_traces(server, master, caplog):
    operator, copy = server.operator, server.operator.buy(master, "delivered")
    row, content = f"/v1/copies/{copy['number']}", server.operator.file(copy)

    def found():
        findings = operator.items(f"/v1/audits/{server.audit()}/findings", limit=500)
        return [f["status"] for f in findings if f["number"] == copy["number"]]

    Path(copy["output"]).write_bytes(b"No longer a PDF")
    assert operator.patch(row, json={"retired": True}).json()["retired"]
    assert found() == []
    assert operator.trace("a.pdf", content)["result"]["matches"][0]["recipient"] == "delivered"

    undone = server.sipmark.rows("retire", "--number", copy["number"], "--undo")
    assert (undone, found()) == ([{"retired": False, "copies": 1}], ["unreadable"])
    logged = caplog.text + str([*map(vars, caplog.records)]) + server.started.stderr
    assert "An audit has findings" in logged and "copies_not_intact" in logged
    for page in (operator.get(row[3:]).text, operator.get("/copies?q=delivered").text):
        assert ('"status bad">unreadable' in page, '"status good">marked' in page) == (True, False)
    Path(copy["output"]).write_bytes(content)


def test_a_batch_comes_as_a_zip_or_a_table_in_which_text_stays_text(server, master):
    manager = server.holder_of("order", "read")
    answer, form = issue(manager, master, LIST)
    batch = f"/v1{answer.headers['Location']}"
    assert manager.post("/issue", data=form).headers["Location"] == answer.headers["Location"]
    changed = manager.post("/issue", data=form | {"list": "Somebody else"})
    assert "nothing was issued" in changed.text
    server.await_batch(int(batch.rpartition("/")[2]))
    copies = [job["result"] for job in manager.items(f"{batch}/jobs")]
    Path(copies[0]["output"]).unlink()
    Path(copies[4]["output"]).write_bytes(b"Changed")

    with zipfile.ZipFile(io.BytesIO(sent := manager.get(f"{batch}/copies.zip").content)) as archive:
        *names, note = archive.namelist()
        assert names[:3] == [
            "Ann Lee (ann@example.com)/book.pdf",
            "Ann Lee (lee@example.com)/book.pdf",
            "=HYPERLINK(1)/book.pdf",
        ]
        assert re.fullmatch(r"_\.\._up~\w+/book.pdf", names[3])
        assert [digest(archive.read(name)) for name in names] == [c["sha256"] for c in copies[:4]]
        assert b"ANN LEE, z@example.com, book.pdf: The copy's file has changed" in archive.read(
            note
        )
    Path(copies[4]["output"]).unlink()

    table = manager.post(f"{batch}/links", json={"downloads": 1}).content.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(table)))
    assert (rows[1]["title (list)"], rows[2]["recipient"]) == ("'=1+1", "'=HYPERLINK(1)")
    for row, copy in zip(rows, copies, strict=True):
        assert row["email"] == copy["columns"]["email"]
        assert digest(server.stranger.get(row["link"]).content) == copy["sha256"]
        assert server.stranger.get(row["link"]).status_code == 410
    downloads = manager.items(f"/v1/copies/{copies[0]['number']}/downloads")
    assert [(d["kind"], d["by"]) for d in downloads] == [
        ("link", manager.name),
        ("zip", manager.name),
    ]
    for scopes, status in (("order read", 404), ("download", 404), ("download read", 200)):
        other = server.holder_of(*scopes.split())
        answers = other.head(f"{batch}/copies.zip"), other.post(f"{batch}/links")
        assert [answer.status_code for answer in answers] == [status, status], scopes
    # From its standard input, Java's archiver reads a zip as a stream.
    listing = require("java"), "--module", "jdk.jartool/sun.tools.jar.Main", "t"
    listed = subprocess.run(listing, input=sent, capture_output=True)
    assert listed.stdout.decode().splitlines() == [*names, note], listed.stderr


def test_a_batch_is_cancelled_and_retried_by_its_owner_or_a_manager(server, master):
    owner = server.holder_of("order", "read")
    page = issue(owner, master, "reader-1\nreader-2")[0].headers["Location"]
    server.await_batch(batch := int(page.rpartition("/")[2]))
    with server.sipmark.system.ledger.write() as db:
        db.execute(update(Job).where(Job.batch_id == batch).values(status="queued", due_at=1e11))
    assert owner.get(f"/v1{page}/copies.zip").status_code == 409
    assert server.holder_of("order", "read").post(f"{page}/cancel").status_code == 404
    assert owner.post(f"{page}/cancel").status_code == 303
    assert "Retry 2 jobs" in owner.get(page).text
    assert server.holder_of("manage").post(f"/v1{page}/retry").status_code == 200
    server.await_batch(batch)
    assert owner.get(f"/v1{page}").json()["counts"] == {"marked": 2}


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"list": " "}, "There is no list"),
        ({"master": []}, "No title is chosen"),
        ({"list": "colour\tsize\nred\t9\nblue\t8"}, "column"),
        ({"stamp": "For {emial}"}, "emial"),
        ({"stamp": "For you", "stamp_pages": "some"}, "some"),
        ({"list": "\n".join(f"reader-{n}" for n in range(10_001))}, "10,001 copies"),
    ],
)
def test_a_form_that_cannot_be_issued_comes_back_with_its_problem(server, master, changes, problem):
    form = {"master": master, "list": "reader-1", "action": "issue"} | changes
    answer = server.operator.post("/issue", data=form, files={"file": ("", b"")})
    assert answer.status_code == 422
    assert problem in unescape(re.search(r'class="problem"[^>]*>([^<]*)', answer.text)[1])
    assert form["list"].strip() in answer.text
