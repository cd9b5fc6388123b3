"""Cases and audits in a real browser, also from stale pages and after a sign-in has ended."""

import base64
import io
from pathlib import Path
from types import SimpleNamespace

import pymupdf
import pytest
from playwright.sync_api import expect
from sqlalchemy import delete, select

from sipmark.ledger import audit_runs
from sipmark.ledger.models.provenance import Master
from sipmark.ledger.models.queue import Job
from sipmark_scheduler.operations import forget
from sipmark_scheduler.operations.audit_reports import conclude_ended
from tests.support.browsing import download, drop, press, sign_in
from tests.support.pdfs import prose_pdf
from tests.support.serving import OPERATOR_TOKEN, WAITING

PASTE = """encoded => {
  const clipboardData = new DataTransfer();
  const bytes = Uint8Array.from(atob(encoded), (letter) => letter.charCodeAt(0));
  clipboardData.items.add(new File([bytes], "pasted.pdf"));
  document.body.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def title(server, tmp_path_factory):
    """One of these tests' own, with a copy."""
    book = prose_pdf(tmp_path_factory.mktemp("title") / "paxos FINAL v2.pdf", pages=1, seed=71)
    master = server.operator.upload(book, title="First Name")
    copy = server.operator.buy(master, "Case Holder")
    return SimpleNamespace(id=master, book=book, copy=copy, file=server.operator.file(copy))


@pytest.fixture
def case(server):
    """Quick to trace."""
    return server.operator.trace("junk.pdf", b"No PDF", found_at="a forum")["id"]


def save(page):
    with page.expect_response(lambda answer: answer.request.method == "GET"):
        press(page, "button", "Save")
    expect(page.get_by_text("Saved.")).to_be_visible()


def history(server, case):
    return server.operator.get(f"/v1/cases/{case}").json()["history"]


def test_a_stale_page_saves_only_what_was_changed_on_it(server, page, case, title):
    page.goto(f"/traces/{case}")
    server.operator.patch(f"/v1/cases/{case}", json={"found_at": "a shop", "status": "reported"})
    page.get_by_label("Add a note").fill("Mine.")
    save(page)
    expect(page.locator(".history")).to_contain_text("Mine.")
    expect(page.get_by_label("Where it was found")).to_have_value("a shop")
    expect(page.get_by_label("Status")).to_have_value("reported")
    expect(page.get_by_label("Add a note")).to_be_empty()

    page.goto(f"/titles/{title.id}")
    server.operator.patch(f"/v1/masters/{title.id}", json={"identifier": "978-0-00-000071-2"})
    page.get_by_label("Name", exact=True).fill("Second Name")
    save(page)
    expect(page.get_by_role("heading", level=1)).to_have_text("Second Name")
    expect(page.get_by_label("ISBN")).to_have_value("978-0-00-000071-2")


def test_what_was_typed_outlasts_a_sign_in_and_another_form(server, page, case):
    page.goto(f"/traces/{case}")
    page.get_by_label("Add a note").fill("Half a thought")
    page.get_by_role("button", name="Trace again").dblclick()
    expect(page.locator(".history")).to_contain_text("Traced again")
    expect(page.get_by_label("Add a note")).to_have_value("Half a thought")
    # While the trace runs, the page would notice the sign-out by itself.
    expect(page.locator("main[data-live]")).to_have_count(0)
    page.context.clear_cookies()
    press(page, "button", "Save")
    sign_in(page, OPERATOR_TOKEN)
    assert page.url == f"{server.url}/traces/{case}"
    page.get_by_role("button", name="Save").dblclick()
    expect(page.get_by_text("Saved.")).to_be_visible()
    assert [entry["note"] for entry in history(server, case)] == [None, None, "Half a thought"]


def test_files_are_dropped_pasted_and_removed_and_a_title_is_picked(
    server, page, case, title, master, tmp_path
):
    files = page.locator("#files bdi")
    page.goto(f"/traces/{case}")
    drop(page, prose_pdf(tmp_path / "dropped.pdf", pages=1, seed=72))
    expect(files).to_have_text(["junk.pdf", "dropped.pdf"])
    page.wait_for_load_state()
    page.evaluate(PASTE, base64.b64encode(b"No PDF either").decode())
    expect(files).to_have_count(3)
    for name in ("junk.pdf", "pasted.pdf"):
        press(page, "button", f"Remove {name}")
        expect(page.locator("#files")).not_to_contain_text(name)
    expect(page.get_by_role("heading", level=1)).to_have_text("No mark was found")

    page.get_by_label("Title", exact=True).select_option(master)
    press(page, "button", "Trace again")
    name = server.operator.get(f"/v1/masters/{master}").json()["title"] or "book.pdf"
    expect(page.locator(".verdict")).to_contain_text(f"Only “{name}” was tried")


def test_a_report_has_the_place_and_name_of_today_and_prints_whole(server, page, title):
    operator, found = server.operator, {"file": ("leak.pdf", title.file)}
    case = operator.post("/v1/traces?report=true", files=found, headers=WAITING).json()["id"]
    operator.patch(f"/v1/masters/{title.id}", json={"title": "Tides <b>"})
    operator.patch(f"/v1/cases/{case}", json={"found_at": "forum.example/<7>"})
    page.goto("/traces")
    expect(page.locator("tbody tr").first).to_contain_text("Tides <b>")
    page.goto(f"/traces/{case}")
    report = page.frame_locator("iframe")
    expect(page.locator(".verdict")).to_contain_text("Tides <b>")
    expect(report.locator("h1")).to_contain_text("Tides <b>")
    expect(report.locator("body")).not_to_contain_text(" Name")

    press(page, "button", "Make the evidence again")
    expect(page.locator(".history")).to_contain_text("Traced again: traced")
    expect(page.get_by_text("The evidence was signed before")).to_have_count(0)
    assert b"forum.example/&lt;7&gt;" in download(page, "Download the evidence").read("report.html")

    page.goto(page.locator("iframe").get_attribute("src"))
    with pymupdf.open(stream=io.BytesIO(page.pdf(format="A4"))) as printed:
        assert f"Case {case} Found at forum.example/<7>" in " ".join(printed[0].get_text().split())
        [sheet] = [sheet for sheet in printed if sheet.search_for("Its score against")]
        [heading], [minus] = sheet.search_for("Its score against"), sheet.search_for("-5")[-1:]
        assert (minus.x0 >= heading.x0, minus.y0 > heading.y0) == (True, True)


def test_a_download_that_fails_gives_a_page_for_its_reader(server, page, title, audited):
    page.goto(f"/audits/{audited['audit']}")
    page.context.clear_cookies()
    press(page, "link", "CSV")
    sign_in(page, OPERATOR_TOKEN)
    assert page.url == f"{server.url}/audits/{audited['audit']}"

    copy = server.operator.buy(title.id, "Unlucky Buyer")
    link, stored = server.operator.link(copy), Path(copy["output"])
    issued = stored.read_bytes()
    stored.write_bytes(issued + b"changed")
    page.goto(f"/v1/copies/{copy['number']}/file")
    expect(page.locator("main")).to_contain_text("takes off any signature")
    page.goto(link)
    expect(page.locator("main")).to_contain_text("tell whoever sent you this link")
    expect(page.locator("main")).not_to_contain_text("audit")
    stored.write_bytes(issued)


def test_back_to_the_answer_to_a_form_shows_a_page(page, master):
    page.goto(f"/issue?master={master}")
    page.get_by_label("Paste a list").fill("reader-1")
    press(page, "button", "Check")
    expect(page.locator(".people")).to_be_visible()
    page.wait_for_load_state()
    page.goto("/audits")
    page.go_back()
    expect(page.get_by_label("Paste a list")).to_be_visible()


def test_an_audit_shows_what_is_wrong_now_and_names_the_title(server, page, tmp_path):
    system, main = server.sipmark.system, page.locator("main")
    book = prose_pdf(tmp_path / "sound original.pdf", pages=1, seed=73)
    master = server.operator.upload(book, title="Bread")
    copies = [server.operator.buy(master, name) for name in ("Kept Reader", "Gone Reader")]
    forget.erase_copies(system, forget.find_person(system, "Gone Reader"))
    for copy in copies:
        Path(copy["output"]).unlink(missing_ok=True)
    stored = Path(system.store.master(master))
    stored.write_text("bit rot")

    def conclude(**options):
        """An audit of this title alone, as other tests share the server."""
        with system.ledger.write(alone="audits") as db:
            audit = audit_runs.start(db, "audit", **options)
            own = select(Master.id).where(Master.sha256 == master).scalar_subquery()
            db.execute(delete(Job).where(Job.batch_id == audit, Job.master_id != own))
        server.await_batch(audit)
        conclude_ended(system)
        page.goto(f"/audits/{audit}")

    conclude(), conclude()
    expect(main).to_contain_text("3 copies or masters are not intact.")
    expect(page.locator("td.first > div")).to_have_text(["Bread"] * 3)
    expect(page.locator("tbody tr").first).to_contain_text("The master in sipmark's store")
    expect(main).not_to_contain_text("sound original")
    expect(main).to_contain_text("such as a signature or a password")

    stored.write_bytes(book.read_bytes())
    conclude(repair=True)
    expect(main).to_contain_text("Nothing is wrong now.")
    expect(main).to_contain_text("2 repaired")
    expect(main).not_to_contain_text("--repair")
    expect(main.locator(".bad")).to_have_count(0)
