"""Cases: their notes and status, searching them, and tracing them again."""

import io
import zipfile
from html import unescape

import pikepdf
import pymupdf

from sipmark.records import TRANSFERABLE
from tests.support.pdfs import prose_pdf
from tests.support.serving import WAITING
from tests.support.waiting import eventually


def test_a_case_is_noted_found_and_traced_again_without_a_new_upload(server, master, tmp_path):
    rights, operator = server.holder_of("trace"), server.operator
    copy = operator.buy(master, "Case Reader")
    other = operator.upload(prose_pdf(tmp_path / "other.pdf", pages=1, seed=31))
    job = rights.trace("found.pdf", operator.file(copy), found_at="forum.example/t/88")
    case = f"/v1/cases/{job['id']}"
    assert rights.get(case).json()["job"] == job

    rights.patch(case, json={"note": "Notice sent to the host.", "status": "reported"})
    for text in ("case reader", "t/88", "THE HOST", "found.pdf", "book.pdf", str(copy["number"])):
        assert [found["id"] for found in rights.items("/v1/cases", q=text)] == [job["id"]], text
    assert rights.items("/v1/cases", q="nobody") == rights.items("/v1/cases", status="open") == []

    def again(client, **request):
        result = client.post(f"{case}/traces", headers=WAITING, **request).json()["result"]
        leaks = f'href="/traces/{job["id"]}"' in operator.get(f"/copies/{copy['number']}").text
        return result["file"], [match["number"] for match in result["matches"]], leaks

    page = prose_pdf(tmp_path / "more.pdf", pages=1, seed=32).read_bytes()
    more = {"params": {"source": master}, "files": {"file": ("more.pdf", page)}}
    assert again(rights, **more) == ("found.pdf, more.pdf", [copy["number"]], True)
    assert again(operator, **more) == ("found.pdf, more.pdf", [copy["number"]], True)
    assert rights.get(rights.get(case).json()["job"]["result"]["report"]).status_code == 200
    assert operator.get(f"/traces/{job['id']}").text.count("Its evidence") == 1
    assert rights.post(f"{case}/traces?source={other[:-1]}").status_code == 422
    history = [(e["by"], e["verdict"] or e["status"]) for e in rights.get(case).json()["history"]]
    own = [(rights.name, word) for word in ("traced", "reported", "traced")]
    assert history == [*own, ("operator", "traced")]

    colleague = server.holder_of("trace", "read")
    assert colleague.get(case).status_code == 200
    # The evidence can make the copy again, so another's needs the right to download that.
    evidence = rights.get(case).json()["job"]["result"]["evidence"]
    holders = rights, colleague, server.holder_of("read", "download")
    assert [holder.get(evidence).status_code for holder in holders] == [200, 404, 200]
    assert colleague.patch(case, json={"status": "closed"}).status_code == 404
    assert colleague.post(f"{case}/traces").status_code == 404
    assert server.holder_of("trace").items("/v1/cases") == []


def test_an_archive_is_traced_as_it_is_uploaded(server, master):
    copy, archive = server.operator.buy(master, "zipped"), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packing:
        packing.writestr("folder/book.pdf", server.operator.file(copy))
    [match] = server.operator.trace("found.zip", archive.getvalue())["result"]["matches"]
    assert match["number"] == copy["number"]


def test_a_lead_is_shown_once_and_names_nobody(server, master):
    copy = server.operator.buy(master, "only-the-tag")
    with pikepdf.open(io.BytesIO(server.operator.file(copy))) as pdf:
        pdf.pages[0].Contents = pdf.make_stream(b"0 0 100 100 re f")
        pdf.save(other_content := io.BytesIO())
    job = server.operator.trace("found.pdf", other_content.getvalue())
    [lead] = job["result"]["leads"]
    page = unescape(server.operator.get(f"/traces/{job['id']}").text)
    assert (page.count(lead["reason"]), "only-the-tag" in page) == (1, False)


def test_a_transferable_match_says_what_that_means(server, master):
    copy = server.operator.buy(master, "only-the-graph", methods=["graph"])
    job = server.operator.trace("found.pdf", server.operator.file(copy))
    assert [match["transferable"] for match in job["result"]["matches"]] == [True]
    assert TRANSFERABLE in server.operator.get(f"/traces/{job['id']}").text


def test_a_refused_trace_leaves_no_file(server):
    def send(content, **query):
        files, key = {"file": ("unkept.png", content)}, {"Idempotency-Key": "once"}
        return rights.post("/v1/traces", files=files, headers=key, params=query).status_code

    rights = server.holder_of("trace")
    assert [send(b"1"), send(b"1"), send(b"2"), send(b"3", source="atlantis")] == [
        202,
        202,
        409,
        422,
    ]
    kept = (server.sipmark.home / "store/found").rglob("unkept.png")
    assert [file.read_bytes() for file in kept] == [b"1"]


def test_pages_that_were_left_for_want_of_time_are_examined_on_request(server, master):
    operator = server.operator
    with (
        pymupdf.open(stream=operator.file(operator.buy(master, "a"))) as copy,
        pymupdf.open() as scan,
    ):
        picture = copy[0].get_pixmap(dpi=110, colorspace="gray").tobytes("jpeg")
        for _ in range(3):
            page = scan.new_page(width=copy[0].rect.width, height=copy[0].rect.height)
            page.insert_image(page.rect, stream=picture)
        found = {"file": ("scan.pdf", scan.tobytes())}
    job = operator.post("/v1/traces?render_seconds=0", files=found, headers=WAITING).json()
    assert job["result"]["pages_examined"] < job["result"]["pages"] == 3
    assert "not examined.</b>" in operator.get(f"/traces/{job['id']}").text
    operator.post(f"/traces/{job['id']}/again", data={"longer": "on"})
    eventually(lambda: "3 of 3 pages examined" in operator.get(f"/traces/{job['id']}").text)
