"""A shop's day: upload, order, download, and have a leak traced."""

import hashlib
import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import unquote

import pikepdf
import pytest
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import update

from sipmark.ledger.models.queue import Job
from tests.support.pdfs import prose_pdf


def resaved(content):
    with pikepdf.open(io.BytesIO(content)) as pdf:
        pdf.save(out := io.BytesIO(), linearize=True)
    return out.getvalue()


def test_a_copy_is_ordered_downloaded_resaved_and_traced(server, shop, book):
    master = shop.upload(book)
    assert master == hashlib.sha256(book.read_bytes()).hexdigest()
    shop.buy(master, "bystander")
    copy = shop.buy(master, "buyer-7", key="order-7", identifier="ISBN 7")
    assert (copy["status"], copy["recipient"]) == ("marked", "buyer-7")
    assert copy["methods"] == ["spacing", "grid", "graph"]
    assert shop.get(f"/v1/copies/{copy['number']}").json() == copy
    assert server.sipmark.rows("lookup", "--number", copy["number"])[0] | {"output": None} == copy

    content = shop.file(copy)
    assert hashlib.sha256(content).hexdigest() == copy["sha256"]
    assert server.stranger.get(shop.link(copy)).content == content
    resumed = server.stranger.get(shop.link(copy), headers={"Range": "bytes=100-"})
    assert (resumed.status_code, resumed.content) == (206, content[100:])

    rights, found = server.holder_of("trace"), {"file": ("found.pdf", resaved(content))}
    narrowed = {"report": True, "source": "BOOK.pdf"}
    verdict = rights.result(rights.post("/v1/traces", params=narrowed, files=found))
    assert (verdict["file"], verdict["status"]) == ("found.pdf", "traced")
    [match] = verdict["matches"]
    assert (match["number"], match["recipient"]) == (copy["number"], "buyer-7")
    assert match["false_match"] <= 1e-9
    assert "buyer-7" in rights.get(verdict["report"]).text
    assert rights.get(verdict["evidence"]).headers["Content-Type"] == "application/zip"
    for route in (verdict["report"], verdict["evidence"]):
        assert server.holder_of("trace").get(route).status_code == 404
    assert "buyer-7" not in server.started.stderr


def test_a_key_belongs_to_one_request_of_one_token(server, shop, master):
    first = shop.order(master, "a", "order-1").json()["id"]
    assert shop.order(master, "a", "order-1").json()["id"] == first
    conflict = shop.order(master, "b", "order-1")
    assert (conflict.status_code, conflict.json()["error"]) == (409, "conflict")
    others = server.holder_of("order").order(master, "b", "order-1")
    keyless = [shop.order(master, "a").json()["id"] for _ in range(2)]
    assert len({first, others.json()["id"], *keyless}) == 4


@pytest.mark.slow
def test_200_waiting_orders_from_20_clients_each_sent_twice_give_200_copies(server, shop, tmp_path):
    master = shop.upload(prose_pdf(tmp_path / "seller.pdf", pages=1, seed=3))
    clients = [server.client(shop.token) for _ in range(20)]

    def send(at):
        # Two clients send the same twenty orders, so each order races its own repeat.
        sales = range(at // 2 * 20, at // 2 * 20 + 20)
        return [clients[at].checkout(master, f"buyer-{n}", f"sale-{n}") for n in sales]

    with ThreadPoolExecutor(20) as pool:
        jobs = list(pool.map(send, range(20)))
    assert jobs[0::2] == jobs[1::2]
    made = [job for sent in jobs[0::2] for job in sent]
    assert [job["result"]["recipient"] for job in made] == [f"buyer-{n}" for n in range(200)]
    assert len({job["url"] for job in made}) == 200

    copies = server.operator.items("/v1/copies", master=master, limit=500)
    assert sorted(c["number"] for c in copies) == sorted(job["result"]["number"] for job in made)
    assert len({copy["number"] for copy in copies}) == 200
    for copy in copies:
        assert hashlib.sha256(Path(copy["output"]).read_bytes()).hexdigest() == copy["sha256"]


def test_one_call_gives_a_link_and_no_path(server, shop, master):
    options = {"identifier": "sale-77", "columns": {"email": "a@example.com"}}
    job = shop.checkout(master, "Zoë", stamp="For {email}, {identifier}", **options)
    assert (job["state"], job["result"]["stamp"]) == ("done", "For a@example.com, sale-77")
    content = server.stranger.get(job["url"]).content
    assert hashlib.sha256(content).hexdigest() == job["result"]["sha256"]
    assert shop.get(f"/v1/jobs/{job['id']}").json() == job

    server.holder_of("order").buy(master, "another's", identifier="sale-77")
    assert shop.items("/v1/copies", identifier="sale-77") == [job["result"]]
    assert str(server.sipmark.home) not in str(job)
    earlier_token = server.holder_of("order", sees_paths=True)
    assert Path(earlier_token.buy(master, "a")["output"]).is_file()


def test_waiting_ends_with_the_time(server, shop, master):
    job = shop.checkout(master, "a")["id"]
    with server.sipmark.system.ledger.write() as db:
        db.execute(update(Job).where(Job.id == job).values(status="queued", due_at=1e11))
    late = shop.get(f"/v1/jobs/{job}", headers={"Prefer": "respond-async, wait=1"})
    assert late.json() == {"id": job, "kind": "embed", "state": "queued"}
    assert late.elapsed.total_seconds() >= 1

    with server.sipmark.system.ledger.write() as db:
        failure = {"status": "failed", "reason": f"Cannot write {server.sipmark.home}/a.pdf."}
        db.execute(update(Job).where(Job.id == job).values(failure))
    assert "operator can see why" in shop.get(f"/v1/jobs/{job}").json()["result"]["reason"]
    with server.sipmark.system.ledger.write() as db:
        db.execute(update(Job).where(Job.id == job).values(status="marked", reason=None))


def test_a_file_name_stays_a_name(shop, tmp_path):
    content = prose_pdf(tmp_path / "any.pdf", pages=1, seed=4).read_bytes()
    head = '--b\r\nContent-Disposition: form-data; name="file"; filename="../Ώρα \\"1\\";\t.pdf"'
    body = head.encode() + b"\r\n\r\n" + content + b"\r\n--b--\r\n"
    kind = {"Content-Type": "multipart/form-data; boundary=b"}
    master = shop.post("/v1/masters", content=body, headers=kind).json()["id"]
    copy = shop.buy(master, "two\r\nlines")
    assert (copy["source"], copy["recipient"]) == ('Ώρα "1";\t.pdf', "two\r\nlines")
    header = shop.get(f"/v1/copies/{copy['number']}/file").headers["Content-Disposition"]
    disposition, plain, exact = header.split("; ")
    assert (disposition, plain[:20], plain[-5:]) == ("attachment", 'filename="___ _1___~', '.pdf"')
    assert unquote(exact).startswith("filename*=UTF-8''Ώρα _1_;_~")


@pytest.mark.parametrize(
    ("path", "request_", "status", "cause"),
    [
        ("masters", {"files": {"file": ("a.pdf", b"")}}, 422, "is empty"),
        ("masters", {"files": {"file": ("a.pdf", b"Dear reader")}}, 422, "not a PDF"),
        ("masters", {"files": {"pdf": ("a.pdf", b"%PDF-")}}, 422, "has no file"),
        ("masters", {"files": {"file": ("a.pdf", b"%PDF-" + bytes(2**20))}}, 413, "1 MB"),
        ("traces", {"content": b"x", "headers": {"Content-Type": "multipart/form-data"}}, 400, "b"),
        ("traces?source=atlantis", {"files": {"file": b"x"}}, 422, "No master is called atlantis"),
        ("copies", {"json": {"master": "0" * 64, "recipient": "a"}}, 422, "no such master"),
        ("copies", {"json": {"master": "0" * 64}}, 422, "recipient: Field required"),
        ("copies", {"json": {"master": "0" * 64, "recipient": "a\0"}}, 422, "not valid text"),
        ("copies", {"json": {"master": "0" * 64, "recipient": "a" * 70_000}}, 413, "64 KB"),
        ("copies", {"data": {"master": "a"}}, 422, "must be JSON"),
        ("copies", {"content": b"{", "headers": {"Content-Type": "application/json"}}, 422, "JSON"),
        ("nothing", {}, 404, "nothing at this address"),
    ],
)
def test_a_bad_request_is_told_its_cause(server, path, request_, status, cause):
    answer = server.operator.post(f"/v1/{path}", **request_)
    assert (answer.status_code, cause in answer.json()["cause"]) == (status, True), answer.text


def test_the_limit_holds_for_a_body_of_no_stated_length(server):
    def chunks():
        yield b'--b\r\nContent-Disposition: form-data; name="other"; filename="a.pdf"\r\n\r\n'
        yield from (bytes(2**16) for _ in range(32))
        yield b"\r\n--b--\r\n"

    kind = {"Content-Type": "multipart/form-data; boundary=b"}
    answer = server.operator.post("/v1/masters", content=chunks(), headers=kind)
    assert answer.request.headers["Transfer-Encoding"] == "chunked"
    assert (answer.status_code, answer.json()["error"]) == (413, "too_large")


def test_metrics_count_a_refusal_time_a_copy_and_tell_of_the_audit(
    server, shop, master, book, audited, tmp_path
):
    def sample(name, **labels):
        text = server.holder_of("metrics").get("/metrics").text
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        return next(s.value for s in samples if (s.name, s.labels) == (name, labels))

    before = sample("sipmark_job_failures", kind="embed", status="refused")
    (cut := tmp_path / "cut.pdf").write_bytes(book.read_bytes()[:300])
    refused = shop.buy(shop.upload(cut), "a")
    assert (refused["status"], "damaged" in refused["reason"]) == ("refused", True)
    shop.buy(master, "a")
    assert sample("sipmark_job_failures", kind="embed", status="refused") == before + 1
    assert sample("sipmark_job_seconds", kind="embed", quantile="0.5") > 0
    assert 0 < sample("sipmark_audit_age_seconds") < 3600
    assert sample("sipmark_audit_findings", subject="copy") >= 1
    assert sample("sipmark_audit_findings", subject="master") == 0
