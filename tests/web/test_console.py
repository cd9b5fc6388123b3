"""The console, in a real browser."""

import re
from contextlib import closing

import pymupdf
import pytest
from playwright.sync_api import expect

from sipmark.jobs.kinds import Priority
from sipmark.ledger import orders
from sipmark.ledger.orders import Order
from sipmark.records import CopyRequest
from sipmark_scheduler.operations.plan import start_batch
from tests.support.browsing import download, drop, press, visiting
from tests.support.pdfs import prose_pdf
from tests.support.serving import Server

NAME = '<img src=x onerror="alert(1)"> & <b>reader-2</b>'
LIST = f"Name\temail\nreader-1\tone@example.com\n{NAME}\ttwo@example.com\n"


@pytest.mark.slow
def test_the_whole_job_needs_no_command_but_serve(browser, sipmark, tmp_path):
    folder, shot = tmp_path / "catalogue", tmp_path / "<u>shot.png"
    books = [prose_pdf(folder / f"{n}/<u>{n}.pdf", pages=1, seed=n) for n in (1, 2)]
    (folder / "notes.txt").write_text("No title.")
    with (
        closing(Server(sipmark, api_token="", concurrency=1)) as server,
        visiting(browser, server.url, re.search(r"run: (\S+)", server.started.stdout)[1]) as page,
    ):
        main = page.locator("main")
        expect(main).to_contain_text("Add a title")
        drop(page, folder)
        expect(page.locator("tbody .status")).to_have_text(["ready", "ready"])

        press(page, "link", "Issue copies")
        for book in books:
            page.get_by_label(book.name).press("Space")
        page.get_by_label("Paste a list").fill(LIST)
        page.get_by_label("A visible line").fill("Licensed to {email}")
        page.keyboard.press("Enter")
        expect(page.locator(".people li > bdi")).to_have_text(["reader-1", NAME])
        preview = page.get_by_alt_text("Licensed to one@example.com")
        expect(preview).not_to_have_js_property("naturalWidth", 0)
        press(page, "button", "Issue 4 copies")

        expect(main).to_contain_text("4 marked")
        archive = download(page, "Download the zip")
        assert len({name.partition("/")[0] for name in archive.namelist()}) == 2
        with pymupdf.open(stream=archive.read(archive.namelist()[3])) as document:
            assert "Licensed to two@example.com" in document[0].get_text()
            document[0].get_pixmap(dpi=110, colorspace="gray").save(shot)

        page.get_by_role("link", name="Trace", exact=True).press("Enter")
        page.wait_for_url("/traces")
        drop(page, shot)
        page.get_by_label("Where it was found").fill("<i>a forum")  # and the verdict keeps it
        expect(page.get_by_role("heading", level=1)).to_have_text("Traced to one copy")
        expect(page.locator(".name")).to_have_text(NAME)
        expect(page.frame_locator("iframe").locator("body")).to_contain_text(NAME)
        page.get_by_label("Add a note").fill("<b>Taken down.\nNo reply.")
        page.get_by_label("Status").select_option("closed")
        press(page, "button", "Save")
        expect(page.get_by_text("Saved.")).to_be_focused()
        expect(page.locator(".history")).to_contain_text("<b>Taken down.")
        expect(page.locator(".kicker .status")).to_have_text("closed")
        evidence = download(page, "Download the evidence")
        assert shot.read_bytes() in map(evidence.read, evidence.namelist())
        assert page.locator("main img, main u, main i, .history b").count() == 0

        page.locator("a.number").press("Enter")
        for text in ("<u>shot.png", "<i>a forum", "In a zip, by operator", "UTC by operator"):
            expect(main).to_contain_text(text)
        press(page, "link", "Search for this name")
        expect(page.get_by_role("searchbox")).to_have_value(NAME)
        expect(page.locator("td.first > bdi")).to_have_text([NAME, NAME])
        page.get_by_role("searchbox").fill("<B>READER")
        page.keyboard.press("Enter")
        expect(page.locator(".note")).to_contain_text("<B>READER")

        page.get_by_role("button", name="Sign out").press("Enter")
        page.wait_for_url("/sign-in")
        page.goto("/copies?q=a")
        assert page.url == f"{server.url}/sign-in?next=%2Fcopies%3Fq%3Da"


def test_an_uploaded_list_stays_in_the_form_while_its_column_is_chosen(page, master):
    table = {"name": "l.csv", "mimeType": "text/csv", "buffer": b"colour,size\nred,9\nblue,8\n"}
    page.goto(f"/issue?master={master}")
    page.get_by_label("Or choose a file").set_input_files(table)
    press(page, "button", "Check")
    page.get_by_label("Column of names").select_option("colour")
    press(page, "button", "Check again")
    expect(page.locator(".people li > bdi")).to_have_text(["red", "blue"])


def test_a_batch_moves_on_without_a_reload(server, page):
    system = server.sipmark.system
    batch = start_batch(system.ledger, "live")
    page.goto(f"/batches/{batch}")
    expect(page.locator("main")).to_contain_text("0 of 0 done")
    page.evaluate("window.sameDocument = true")
    unread = Order("/books/a.pdf", None, "/out/a.pdf", CopyRequest(), refusal="Cannot read <it>.")
    with system.ledger.write(alone="orders") as db:
        orders.record(db, system.keyring, [unread], Priority.CATALOGUE, batch)
    expect(page.locator("main")).to_contain_text("1 of 1 done")
    expect(page.locator("tbody")).to_contain_text("Cannot read <it>.")
    assert page.evaluate("window.sameDocument")


def test_every_page_fits_a_narrow_screen(server, page, audited):
    [copy] = server.operator.get("/v1/copies", params={"q": "<i>atlas.pdf"}).json()["items"]
    sold = server.operator.buy(copy["master"], "a")
    case = server.operator.trace("a.pdf", server.operator.file(sold))["id"]
    page.set_viewport_size({"width": 320, "height": 640})
    for path, text in {
        "/traces": "Drop a PDF",
        f"/traces/{case}": "Traced to one copy",
        "/titles": "<i>atlas.pdf",
        f"/titles/{copy['master']}": "New edition",
        f"/titles/{copy['master']}/move": "Move it to which title?",
        f"/titles/{copy['master']}/purge": "will no longer trace",
        "/issue": "Paste a list",
        "/copies?q=atlas": "<i>atlas.pdf",
        f"/copies/{copy['number']}": copy["sha256"],
        f"/copies/{sold['number']}": "Leaks traced to it",
        "/copies/0": "There is no copy 0",
        "/batches": "1 refused",
        f"/batches/{audited['batch']}": "The file is not a PDF",
        f"/batches/{audited['audit']}": "missing",
        "/audits": "1 missing",
        f"/audits/{audited['audit']}": audited["lost"],
    }.items():
        page.goto(path)
        expect(page.locator("main")).to_contain_text(text)
        assert page.evaluate("document.documentElement.scrollWidth") == 320, path
