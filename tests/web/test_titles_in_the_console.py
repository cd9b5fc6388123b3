"""Titles, issuing and copies, in a real browser."""

import csv
import io
import re

import openpyxl
import pikepdf
from playwright.sync_api import expect

from sipmark.jobs.kinds import Priority
from sipmark.ledger import masters, orders
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches
from sipmark.records import CopyRequest
from tests.support.browsing import download, drop, press
from tests.support.pdfs import prose_pdf


def file_of(name, content):
    return {"name": name, "mimeType": "application/octet-stream", "buffer": content}


def add_edition(page, file):
    page.get_by_label("Its PDF").set_input_files(file)
    check(page, "Add edition")


def check(page, button="Check again"):
    with page.expect_event("load"):
        page.get_by_role("button", name=button, exact=True).click()


def test_the_current_edition_is_issued_and_can_be_corrected(server, page, tmp_path):
    api, main = server.operator, page.locator("main")
    first, second, other = (prose_pdf(tmp_path / f"v{n}.pdf", 1, 700 + n) for n in (1, 2, 3))
    old = api.upload(first, title="Tides: A Guide", identifier="console/tides")
    page.goto(f"/issue?master={old}")
    page.get_by_label("Paste a list").fill("tide-reader")
    check(page, "Check")
    expect(page.locator(".editions")).to_contain_text(re.compile("Tides: A Guide.*v1.pdf"))
    new = api.upload(second, identifier="console/tides")
    check(page, "Issue 1 copy")
    expect(main).to_contain_text("so nothing was issued")
    expect(page.locator(".editions")).to_contain_text("v2.pdf")
    check(page, "Issue 1 copy")
    with page.expect_download() as started:
        page.get_by_role("link", name="Download copy").click()
    assert started.value.suggested_filename == "Tides - A Guide.pdf"
    assert [copy["master"] for copy in api.items("/v1/copies", q="tide-reader")] == [new]

    def editions(master):
        return [each["id"] for each in api.items("/v1/titles", q=master)[0]["editions"]]

    stranger = api.upload(other, title="Moons")
    page.goto(f"/titles/{old}")
    add_edition(page, other)
    expect(main).to_contain_text("This file belongs to another title")
    assert editions(old) == [new, old]
    check(page, "Move it")
    assert editions(old) == [stranger, new, old]
    with page.expect_event("load"):
        page.get_by_role("button", name="Detach").first.click()
    assert editions(stranger) == [stranger]
    page.goto(f"/titles/{old}")
    check(page, "Make current")
    assert editions(old) == [old, new]

    page.get_by_role("link", name="Move…").last.click()
    press(page, "link", "v3.pdf")
    expect(main).to_contain_text("Its 1 copy will be listed")
    api.post(f"/v1/masters/{new}/current").raise_for_status()
    check(page, "Move it")
    expect(main).to_contain_text("editions have changed since")
    assert editions(old) == [new, old]

    page.goto(f"/titles/{old}")
    check(page, "Withdraw it")
    assert "is withdrawn" in api.order("console/tides", "late").json()["cause"]
    check(page, "Offer it again")
    press(page, "link", "Purge…")
    expect(main).to_contain_text("1 copy, of 1 recipient, will no longer trace")
    api.buy("console/tides", "late")
    for told in ("2 copies, of 2 recipients", "1 purged"):
        page.get_by_label("I know").check()
        check(page, "Purge it")
        expect(main).to_contain_text(told)
    press(page, "link", "Tides: A Guide")
    expect(main).to_contain_text("This title was purged")


def test_refused_uploads_stay_where_they_were_made(server, page, tmp_path):
    (empty := tmp_path / "empty one.pdf").touch()
    page.goto("/titles")
    with page.expect_event("load"):
        drop(page, empty)
    page.goto("/titles?q=empty one")
    expect(page.locator("tbody")).to_contain_text("The file is empty")

    page.goto(f"/titles/{server.operator.upload(prose_pdf(tmp_path / 'sound.pdf', 1, 710))}")
    add_edition(page, file_of("unsound-1.pdf", b"%PDF-1.7 and no more"))
    expect(page.get_by_role("alert")).to_contain_text("unsound-1.pdf was refused")
    add_edition(page, file_of("unsound-2.pdf", b""))
    expect(page.get_by_role("alert").locator("b")).to_have_text(["unsound-2.pdf", "unsound-1.pdf"])
    page.goto("/titles?q=unsound")
    expect(page.locator("main")).to_contain_text("No title matches")


def test_the_form_asks_how_to_read_a_list(page, master):
    people, workbook = page.locator(".people li > bdi"), openpyxl.Workbook()
    workbook.active.title = "Notes"
    workbook.active.append(["Send these in May"])
    sheet = workbook.create_sheet("People")
    for name in ("Library", "reader-2"):
        sheet.append([name])
    workbook.save(saved := io.BytesIO())

    page.goto(f"/issue?master={master}")
    page.get_by_label("Paste a list").fill("reader-1\tone@example.com\nreader-2\ttwo@example.com")
    check(page, "Check")
    page.get_by_label("The first row is a person").check()
    check(page)
    expect(people).to_have_text(["reader-1", "reader-2"])
    expect(page.locator(".people")).to_contain_text("one@example.com")

    page.get_by_label("Or choose a file").set_input_files(file_of("a.xlsx", saved.getvalue()))
    check(page)
    expect(page.get_by_role("alert")).to_contain_text("both a pasted list and a file")
    check(page, "Use the file")
    page.get_by_label("Sheet", exact=True).select_option("People")
    check(page)
    page.get_by_label("The first row is a person").check()
    check(page)
    expect(people).to_have_text(["Library", "reader-2"])
    check(page, "Issue 2 copies")
    assert "/batches/" in page.url


def test_what_will_be_refused_is_said_before_and_after(server, page, tmp_path):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", 2, 720)) as pdf:
        field = pikepdf.Dictionary(FT=pikepdf.Name.Sig, V=pikepdf.Dictionary(ByteRange=[0, 1]))
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[pdf.make_indirect(field)], SigFlags=3)
        pdf.save(signed := tmp_path / "deed.pdf")
    files = prose_pdf(tmp_path / "short.pdf", 1, 721), signed, tmp_path / "plain.pdf"
    page.goto("/issue?" + "&".join(f"master={server.operator.upload(file)}" for file in files))
    page.get_by_label("Paste a list").fill(f"reader-1\n{(long := 'w' * 201)}")
    page.get_by_label("A visible line").fill("For {recipient}")
    page.get_by_label("On pages").fill("2")
    check(page, "Check")
    causes = ["ends at page 1", "is signed", "more than 200 characters"]
    for cause, whom in zip(causes, ("everyone", "everyone", long), strict=True):
        expect(page.locator(".refusals li", has_text=cause)).to_contain_text(whom)
    check(page, "Issue 1 copy")

    left_out = download(page, "Download the zip").read("left out.txt").decode()
    with page.expect_download() as started:
        press(page, "button", "Download the CSV")
    rows = list(csv.DictReader(io.StringIO(started.value.path().read_text("utf-8-sig"))))
    assert sorted(bool(row["link"]) for row in rows) == [False] * 5 + [True]
    for cause in causes:
        assert cause in left_out
        assert any(cause in row["no link because"] for row in rows)


def test_people_are_found_and_told_apart_and_their_links_end(server, page, master, tmp_path):
    book = prose_pdf(tmp_path / "life.pdf", 1, 730)
    life = server.operator.upload(book, title="Quillon, a Life", identifier="9780306406157")
    colleague, rows = server.holder_of("order"), page.locator("td.first")
    for address in ("q1@example.com", "q2@example.com"):
        copy = colleague.buy(master, "reader Quillon", columns={"email": address})
    server.operator.buy(life, "bystander")
    for text, found in {
        "Quillon": ["q2@example.com", "q1@example.com", "bystander"],
        "Q1@example.com": ["reader Quillon"],
        "978-0-306-40615-7": ["bystander"],
        "0306406152": ["bystander"],
    }.items():
        page.goto(f"/copies?q={text}")
        expect(rows).to_have_text([re.compile(each) for each in found])

    assert (
        "This ends 2 download links" in server.sipmark.run("token", "revoke", colleague.name).stderr
    )
    page.goto(f"/copies/{copy['number']}")
    expect(page.locator("td .status")).to_have_text(["ended"])


def test_a_cancelled_batch_counts_what_was_made(server, page, master):
    system = server.sipmark.system
    with system.ledger.write(alone="orders") as db:
        batch, stored = batches.start(db, "mark", "held", hold=600), masters.find(db, master)
        places = (system.store.new_copy_place() for _ in range(2))
        held = [Order(stored.source, stored, place, CopyRequest("waiting")) for place in places]
        orders.record(db, system.keyring, held, Priority.CATALOGUE, batch)
    page.goto(f"/batches/{batch}")
    check(page, "Cancel the rest")
    expect(page.locator("#progress")).to_contain_text("0 made and 2 cancelled")
    expect(page.locator("tbody .status")).to_have_text(["cancelled", "cancelled"])


def test_a_batch_of_titles_lists_titles(server, page, tmp_path):
    prose_pdf(tmp_path / "in/stars.pdf", 1, 740)
    (tmp_path / "in/torn.pdf").write_bytes(b"%PDF-1.7 and torn")
    server.sipmark.run("titles", "add", tmp_path / "in", "--no-wait", code=None)
    page.goto(f"/batches/{server.operator.items('/v1/batches')[0]['batch']}")
    expect(page.locator("tbody .status")).to_have_text(["ready", "refused"])
    press(page, "link", "stars.pdf")
    expect(page.locator(".kicker")).to_contain_text("kB in the store")
