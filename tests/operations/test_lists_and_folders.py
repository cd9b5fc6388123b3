"""From lists and folders as people have them, to copies, lookups and verdicts."""

import shutil
import unicodedata
from datetime import timedelta
from pathlib import Path

import pymupdf
import pytest

from sipmark.errors import UsageError
from sipmark.ledger import orders, schema
from sipmark.ledger.copies import CopySearch
from sipmark.ledger.paging import Window
from sipmark.ledger.queue import requests
from sipmark.ledger.values import now
from sipmark.storage import places
from sipmark_scheduler.operations import plan, stamps
from sipmark_scheduler.operations.copies import find_copies
from sipmark_scheduler.operations.issuing import order_copy, order_file
from sipmark_scheduler.operations.jobs import Service
from tests.support.batches import CopyRequest, audit, mark, order, results, work
from tests.support.pdfs import prose_pdf

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Brücke") for form in ("NFC", "NFD"))
EITHER_WAY = pytest.mark.parametrize(
    ("stored", "typed"), [(COMPOSED, DECOMPOSED), (DECOMPOSED, COMPOSED)], ids=["nfc", "nfd"]
)


@pytest.fixture
def local(sipmark):
    return sipmark.system


def looked_up(system, source, **conditions):
    return [copy.as_json() for copy in find_copies(system.ledger, source, **conditions)]


def by_manifest(system, folder, text, common=None):
    """Order what `mark --manifest` would, and give each copy as it is queued."""
    (folder / "orders.csv").write_text(text, encoding="utf-8")
    wanted = plan.for_manifest(folder / "orders.csv", common or CopyRequest())
    out, batch = str(folder / "out"), plan.start_batch(system.ledger, "test")
    each = plan.orders_in(system, wanted, out)
    list(plan.record_batch(system, batch, each))
    return results(system, batch)


def numbers(copies):
    return [copy["number"] for copy in copies]


def test_namesakes_get_stamped_copies_that_a_trace_tells_apart(sipmark, book, tmp_path):
    readers = tmp_path / "readers.csv"
    readers.write_text("Name,Email,Order ID\nAnna,a@example.org,7\nAnna,b@example.org,7\n")
    command = "mark", book, "--out", tmp_path / "out", "--recipients", readers
    assert "--column" in sipmark.run(*command, code=2).stderr
    stamp = "--stamp", "{name} <{email}>, {order id}", "--stamp-pages", "first"
    first, second = sipmark.rows(*command, "--column", "Name", *stamp)
    assert (second["stamp"], second["identifier"]) == ("Anna <b@example.org>, 7", "7")
    assert Path(first["output"]).parent != Path(second["output"]).parent
    [verdict] = sipmark.rows("trace", second["output"])
    [match] = verdict["matches"]
    assert (match["number"], match["columns"]) == (second["number"], {"Email": "b@example.org"})
    assert "Anna (Email: b@example.org)" in sipmark.run("lookup").stdout


def test_each_person_and_order_keeps_its_copy_from_list_to_list(local, book, tmp_path):
    def ordered(*rows):
        lines = ["source,recipient,Email,order,Status", *(f"{book},Anna,{row}" for row in rows)]
        return numbers(by_manifest(local, tmp_path, "\n".join(lines)))

    [first] = ordered("a@example.org,1,new")
    assert ordered("A@example.org,1,sent") == [first]
    [other_person] = ordered("b@example.org,1,new")
    [other_order] = ordered("a@example.org,2,new")
    assert len({first, other_person, other_order}) == 3
    rows = "a@example.org,2,sent", "b@example.org,1,sent", "a@example.org,1,paid"
    assert ordered(*rows) == [other_order, other_person, first]
    apart = ordered("c@example.org,3,x", "c@example.org,3,y", "c@example.org,3,z")
    assert len({first, other_person, other_order, *apart}) == 6


def test_a_namesake_in_a_later_list_gets_no_other_persons_copy(local, book, tmp_path):
    lists = [
        ("", ""),
        (",order,email", ",555,b@example.org"),
        *((",company", f",{company}") for company in ("North", "South", "East")),
        *((",order,company", f",7,{company}") for company in ("North", "South")),
        (",office,email", ",desk@example.org,"),
        (",office,email", ",desk@example.org,c@example.org"),
    ]

    def each_list():
        texts = (f"source,recipient{more}\n{book},Anna{values}" for more, values in lists)
        return [by_manifest(local, tmp_path, text)[0] for text in texts]

    copies = each_list()
    assert len(set(numbers(copies))) == len({copy["output"] for copy in copies}) == len(lists)
    assert each_list() == copies
    assert numbers(looked_up(local, None, recipient="B@example.org")) == [copies[1]["number"]]
    added = CopyRequest("Anna", identifier="556")
    job = order_file(Service(local), str(book), str(tmp_path / "out"), added)
    assert "other details" in Service(local).job(job).result.reason
    assert looked_up(local, None, number=copies[0]["number"])[0]["identifier"] is None

    # Nor does a new edition for one of them replace the file of another.
    prose_pdf(book, pages=1, seed=9)
    lists.reverse()
    assert [copy["output"] for copy in each_list()][::-1] == [copy["output"] for copy in copies]


def test_a_column_of_passwords_is_left_out_with_a_remark(local, book, tmp_path, caplog):
    text = f"source,recipient,Password,userPIN,Shipping\n{book},Anna,hunter2,x4711,post"
    [listed] = by_manifest(local, tmp_path, text)
    assert "'Password' is left out" in caplog.text and "'userPIN'" in caplog.text
    wanted = CopyRequest("Ben", columns={"Mot de passe": "hunter2", "Shipping": "post"})
    sent = Service(local).job(order_copy(Service(local), listed["master"], wanted)).result
    assert listed["columns"] == sent.columns == {"Shipping": "post"}
    assert "'Mot de passe' is left out" in sent.reason
    stored = b"".join(file.read_bytes() for file in local.settings.home.glob("ledger.*"))
    assert b"Anna" in stored and b"hunter2" not in stored and b"x4711" not in stored


def test_namesakes_with_different_titles_share_no_folder(local, book, tmp_path):
    other = prose_pdf(tmp_path / "other.pdf", pages=1, seed=3)
    rows = [f"{book},Anna,a@example.org", f"{other},Anna,b@example.org"]
    copies = by_manifest(local, tmp_path, "\n".join(["source,recipient,Email", *rows]))
    assert len({Path(copy["output"]).parent for copy in copies}) == 2
    again = by_manifest(local, tmp_path, "\n".join(["source,recipient,Email", *rows[::-1]]))
    assert numbers(again) == numbers(copies)[::-1]


def test_a_copy_that_namesakes_once_shared_becomes_neithers(local, book, tmp_path):
    [shared] = mark(local, [book], tmp_path / "out", CopyRequest("Anna"))
    text = f"source,recipient,Email\n{book},Anna,a@example.org\n{book},Anna,b@example.org"
    assert len({shared["number"], *numbers(by_manifest(local, tmp_path, text))}) == 3
    assert looked_up(local, None, number=shared["number"])[0]["columns"] == {}


def test_a_stamped_copy_is_the_same_bytes_on_another_day(local, book, tmp_path, monkeypatch):
    text, common = (
        f"source,recipient\n{book},Anna\n{book},\ue000",
        CopyRequest(stamp="{recipient} {date}"),
    )
    by_manifest(local, tmp_path, text, common)
    work(local)
    copy, unprintable = looked_up(local, None)
    assert copy["stamp"].startswith("Anna 20")
    assert unprintable["status"] == "refused" and "No font has" in unprintable["reason"]

    monkeypatch.setattr(orders, "now", lambda: now() + timedelta(days=2))
    content = Path(copy["output"]).read_bytes()
    Path(copy["output"]).unlink()
    shutil.rmtree(local.store.cache)
    assert by_manifest(local, tmp_path, text, common)[0]["number"] == copy["number"]
    work(local)
    assert Path(copy["output"]).read_bytes() == content
    assert "with another stamp" in by_manifest(local, tmp_path, text)[0]["reason"]
    assert {finding["status"] for finding in audit(local)} == {"intact"}


def test_a_new_stamp_needs_no_new_preparation(local, book, tmp_path, monkeypatch):
    mark(local, [book], tmp_path / "out", CopyRequest("plain"))
    monkeypatch.delattr("sipmark_worker.stencils.prepare")
    text = f"source,recipient,Stamp style,stamp_pages\n{book},a,,1\n{book},b,Margin,\n{book},c,,"
    common = CopyRequest(stamp="For {recipient}", stamp_style="diagonal")
    by_manifest(local, tmp_path, text, common)
    work(local)
    is_large = {}
    for copy in looked_up(local, None)[1:]:
        with pymupdf.open(copy["output"]) as view:
            is_large[copy["recipient"]] = view[0].search_for(copy["stamp"])[-1].height > 40
    assert is_large == {"a": True, "b": False, "c": True}

    again = by_manifest(local, tmp_path, text, CopyRequest(stamp=common.stamp))
    assert ["another stamp" in (copy["reason"] or "") for copy in again] == [True, False, True]
    with pytest.raises(UsageError, match="row 3: there is no stamp style"):
        by_manifest(local, tmp_path, text.replace("Margin", "round"), common)


def test_a_preview_names_the_title(local, book, tmp_path):
    mark(local, [book], tmp_path / "out", CopyRequest("plain"))
    wanted = CopyRequest("Anna", stamp="{title} for {recipient}", stamp_style="diagonal")
    line, picture = stamps.preview(local, places.sha256(book), wanted)
    assert line == "book for Anna" and picture.startswith(b"\x89PNG")


def test_a_row_without_a_stamps_value_stops_the_manifest(local, book, tmp_path):
    text = f"source,recipient,Email\n{book},Anna,a@example.org\n{book},Ben,"
    with pytest.raises(UsageError, match=r"row 3: The stamp has \{email\}, but .*'Ben'"):
        by_manifest(local, tmp_path, text, CopyRequest(stamp="{email}"))


def test_keep_images_has_a_stencil_of_its_own(local, book, tmp_path):
    by_manifest(local, tmp_path, f"source,recipient,keep_images\n{book},a,yes\n{book},b,")
    work(local)
    kept = sorted("keep-images" in file.name for file in local.store.cache.glob("*.stencil"))
    assert kept == [False, True]


def test_a_key_from_before_stamps_still_gives_its_job(local, book, tmp_path):
    job = order_file(Service(local), str(book), str(tmp_path), CopyRequest("a"), key="k")
    asked = {"recipient": "a", "number": None, "methods": None, "identifier": None}
    with local.ledger.read() as db:
        assert (
            requests.job_with_key(db, "k", ["mark", str(book), str(tmp_path), asked, False]) == job
        )
    with pytest.raises(requests.KeyConflictError):
        stamped = CopyRequest("a", stamp="For you")
        order_file(Service(local), str(book), str(tmp_path), stamped, key="k")


@EITHER_WAY
def test_a_file_is_found_in_either_normal_form(local, tmp_path, stored, typed):
    file = prose_pdf(tmp_path / typed / f"{stored}.pdf", pages=1)
    [copy] = by_manifest(local, tmp_path, f"source,recipient\n{stored}/{typed}.pdf,a")
    assert (copy["status"], copy["source"]) == ("queued", str(file))
    mistyped = tmp_path / stored / f"{typed}.pdf"
    again = results(local, order(local, [mistyped], tmp_path / "out", CopyRequest("a")))
    assert numbers(again) == [copy["number"]]
    for source in (f"{typed}.pdf", str(mistyped), str(mistyped.parent)):
        assert numbers(looked_up(local, source)) == [copy["number"]]


@EITHER_WAY
def test_a_name_matches_in_either_normal_form(local, book, tmp_path, stored, typed):
    first, again = (
        results(local, order(local, [book], tmp_path, CopyRequest(name)))
        for name in (stored, typed)
    )
    assert numbers(first) == numbers(again)
    assert numbers(looked_up(local, None, recipient=typed)) == numbers(first)
    assert len(plan.for_recipients([stored, typed], None, None, CopyRequest())) == 1


def test_searches_ignore_accents_in_an_upgraded_ledger_too(system, tmp_path):
    names = [
        DECOMPOSED,
        "Brucke",
        "Łukasz Nguyễn",
        "Ἑλένη",
        unicodedata.normalize("NFD", "がく"),
        "a.*",
    ]
    book = prose_pdf(tmp_path / "Café.pdf", pages=1)
    order(system, [book], tmp_path / "out", *map(CopyRequest, names))

    def found(*text, **how):
        with system.ledger.read() as db:
            return [copy.recipient for copy in CopySearch(*text, **how).run(db, Window()).items][
                ::-1
            ]

    for _ in range(2):
        assert found("RÜCK", partial=True) == names[:2]
        assert found("nguyen", partial=True) == [names[2]]
        assert found("ελενη", partial=True) == [names[3]]
        assert found("がく") == found("が", partial=True) == [names[4]]
        assert found(".*", partial=True) == [names[5]]
        assert found(title="cafe.") == names
        assert found(recipient="Brucke") == ["Brucke"]
        schema.migrate(system.ledger, "0003")
        schema.migrate(system.ledger)


def test_nothing_in_a_waste_bin_is_issued(tmp_path, caplog):
    bins = [".Trashes/501", ".Trash-1000", ".stversions", "#recycle", "$RECYCLE.BIN", "a/@eaDir"]
    kept = ["Recycling/a.pdf", "a/Trash/a.pdf", "b.pdf"]
    skipped = ["Trash/files/a.pdf", "Trash/info/a", ".trashed-17-a.pdf", "b.epub", "cover.jpg"]
    for name in [*(f"{folder}/a.pdf" for folder in bins), *kept, *skipped]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()

    def found(folder):
        wanted = plan.for_sources([str(folder)], [CopyRequest()], "/out", "/home")
        return ["/".join(source.parts) for source, _ in wanted]

    assert found(tmp_path) == kept
    discarded, other_books = caplog.messages
    assert "waste bins" in discarded and "and 5 more" in discarded
    assert "only PDFs" in other_books and "b.epub" in other_books
    assert found(tmp_path / "#recycle") == ["a.pdf"]  # it was asked for by name
