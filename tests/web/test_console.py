"""The console, in a real browser."""

import pymupdf
import pytest
from playwright.sync_api import expect

from sipmark.jobs.contracts import Priority
from sipmark.ledger.provenance import orders
from sipmark.ledger.provenance.orders import Order
from sipmark_scheduler.operations.mark.plan import start_batch
from tests.web.browsing import chromium
from tests.web.serving import OPERATOR_TOKEN

NAME = '<img src=x onerror="alert(1)"> & <b>reader-2</b>'
DROP = """bytes => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "<u>shot.png"));
    const drop = new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true});
    document.querySelector("#drop").dispatchEvent(drop);
}"""
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser, server):
    """Signed in by keyboard. It must raise no error, break no policy, and ask no other host."""
    page, amiss = browser.new_page(base_url=server.url), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: amiss.append(error))
    page.on("dialog", lambda dialog: (amiss.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Security Policy" in line.text and amiss.append(line.text))
    page.on("request", lambda asked: asked.url.startswith(server.url) or amiss.append(asked.url))
    page.goto("/")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type(OPERATOR_TOKEN)
    page.keyboard.press("Enter")
    page.wait_for_url("/traces")
    yield page
    page.close()
    assert amiss == []


def test_a_dropped_screenshot_names_its_recipient(server, page, master):
    server.operator.buy(master, "reader-1")
    copy = server.operator.buy(master, NAME)
    with pymupdf.open(stream=server.operator.file(copy)) as document:
        screenshot = document[0].get_pixmap(dpi=110, colorspace="gray").tobytes("png")
    page.evaluate(DROP, list(screenshot))

    expect(page.get_by_role("heading", level=1)).to_have_text("Traced to one copy")
    expect(page.locator(".name")).to_have_text(NAME)
    expect(page.locator("main")).to_contain_text("<u>shot.png")
    evidence = page.frame_locator("iframe").locator("body")
    expect(evidence).to_contain_text(NAME)
    expect(evidence).to_contain_text(str(copy["number"]))
    assert page.locator("main img, main u").count() == 0

    page.get_by_role("link", name=str(copy["number"])).press("Enter")
    page.get_by_role("link", name="Search for this name").press("Enter")
    expect(page.get_by_role("searchbox")).to_have_value(NAME)
    expect(page.locator("td.first")).to_have_text([NAME])
    page.get_by_role("searchbox").fill("<B>READER")
    page.keyboard.press("Enter")
    expect(page.locator(".note")).to_contain_text("<B>READER")
    expect(page.locator("td.first")).to_have_text([NAME])

    page.get_by_role("button", name="Sign out").press("Enter")
    page.wait_for_url("/sign-in")
    page.goto("/copies?q=a")
    assert page.url == f"{server.url}/sign-in?next=%2Fcopies%3Fq%3Da"


def test_a_batch_moves_on_without_a_reload(server, page):
    system = server.sipmark.system
    batch = start_batch(system.ledger, "live")
    page.goto(f"/batches/{batch}")
    expect(page.locator("main")).to_contain_text("0 of 0 done")
    page.evaluate("window.sameDocument = true")
    unread = Order("/books/a.pdf", None, "/out/a.pdf", refusal="Cannot read <it>.")
    with system.ledger.write(alone="orders") as db:
        orders.record(db, system.keyring, [unread], Priority.CATALOGUE, batch)
    expect(page.locator("main")).to_contain_text("1 of 1 done")
    expect(page.locator("tbody")).to_contain_text("Cannot read <it>.")
    assert page.evaluate("window.sameDocument")


def test_every_page_fits_a_narrow_screen(server, page, audited):
    [copy] = server.operator.get("/v1/copies", params={"q": "<i>atlas.pdf"}).json()["items"]
    page.set_viewport_size({"width": 320, "height": 640})
    for path, text in {
        "/traces": "Drop a PDF",
        "/copies?q=atlas": "<i>atlas.pdf",
        f"/copies/{copy['number']}": copy["sha256"],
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
