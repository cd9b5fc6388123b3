"""Which copy an order means, where it goes, and what it may never overwrite."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from sipmark.errors import UsageError
from sipmark.jobs.kinds import Priority
from sipmark.ledger.links import Terms
from sipmark.ledger.masters import StoredMaster
from sipmark.ledger.orders import Order
from sipmark.ledger.queue import batches, dispatching, leases, requests
from sipmark.storage import places
from sipmark.storage.safe_names import collision_key
from sipmark_scheduler.operations.issuing import order_copy, order_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.plan import record_batch, start_batch
from tests.support.batches import CopyRequest, audit, files_below, mark, order, results, work
from tests.support.pdfs import prose_pdf


@pytest.fixture
def book(tmp_path):
    return prose_pdf(tmp_path / "in" / "book.pdf", pages=1)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_sources_that_a_disk_may_confuse_get_places_of_their_own(system, tmp_path, out):
    names = ["one/a.pdf", "two/a.pdf", "three/A.PDF", "one/é.pdf", "two/e\u0301.pdf"]
    for seed, name in enumerate(names):
        prose_pdf(tmp_path / name, pages=1, seed=seed)
    one, two, three = (tmp_path / folder for folder in ("one", "two", "three"))
    first = mark(system, [one, two, three], out)
    assert [row["status"] for row in first] == ["marked"] * 5
    assert len({collision_key(file) for file in files_below(out)}) == 5

    def by_source(rows):
        return {row["source"]: (row["output"], row["number"]) for row in rows}

    assert by_source(mark(system, [three, two, one], out)) == by_source(first)


def test_a_folder_is_walked_to_any_depth_but_not_into_its_output(system, book):
    prose_pdf(book.parent / "deep/er/Other.PDF", pages=1, seed=1)
    (book.parent / "notes.txt").write_text("not a PDF")
    (book.parent / "deep/loop").symlink_to(book.parent)
    out = book.parent / "copies"
    for _ in range(2):
        made = [row["output"] for row in mark(system, [book.parent], out, CopyRequest("r"))]
        assert made == [f"{out}/r/book.pdf", f"{out}/r/deep/er/Other.PDF"]
    with pytest.raises(UsageError, match="both a source and --out"):
        order(system, [book.parent], book.parent, CopyRequest("r"))


def test_what_cannot_be_read_is_refused_and_the_rest_go_on(system, book, out):
    os.mkfifo(book.parent / "pipe.pdf")
    (book.parent / "empty.pdf").touch()
    (book.parent / "gone.pdf").symlink_to("nowhere")
    rows = mark(system, [book.parent], out)
    assert [row["status"] for row in rows] == ["marked", "refused", "refused", "refused"]
    for row, cause in zip(rows[1:], ("empty", "No such file", "Not a regular file"), strict=True):
        assert cause in row["reason"] and row["number"] is row["output"] is None
    assert files_below(out) == {f"{out}/book.pdf"}


def test_no_name_leads_out_of_the_output_folder(system, book, out):
    names = ["../up", "/etc", "a/b", "Reader", "reader", "..", "读者", "x" * 900]
    rows = mark(system, [book], out, *map(CopyRequest, names))
    assert [row["recipient"] for row in rows if row["status"] == "marked"] == names
    assert {Path(row["output"]).parent.parent for row in rows} == {out}
    assert len({collision_key(file) for file in files_below(out)}) == len(names)


def test_a_file_that_sipmark_did_not_write_is_never_replaced(system, book, out):
    master = book.read_bytes()
    [onto_itself] = mark(system, [book], book.parent)
    assert onto_itself["status"] == "refused" and "is not this copy" in onto_itself["reason"]
    assert (book.read_bytes(), files_below(book.parent)) == (master, {str(book)})

    mark(system, [book], out)
    (out / "book.pdf").write_text("my notes")
    assert "has changed" in mark(system, [book], out)[0]["reason"]
    prose_pdf(book, seed=1)
    assert mark(system, [book], out)[0]["status"] == "refused"
    assert (out / "book.pdf").read_text() == "my notes"


@pytest.mark.parametrize(("added", "status"), [(b"", "marked"), (b"% a note\n", "refused")])
def test_an_earlier_attempt_with_other_bytes_is_known_by_its_mark(
    added, status, system, book, out, monkeypatch
):
    move_in = places.move_in

    def after_another_worker(draft, place, *, replace):
        if not replace:
            Path(place).write_bytes(draft.read_bytes().replace(b"%PDF-1", b"%PDF-2") + added)
        return move_in(draft, place, replace=replace)

    monkeypatch.setattr(places, "move_in", after_another_worker)
    [result] = mark(system, [book], out)

    assert result["status"] == status
    assert (places.sha256(out / "book.pdf") == result["sha256"]) == (status == "marked")


def test_a_deleted_copy_comes_back_the_same_even_from_a_moved_master(system, book, out):
    [first] = mark(system, [book], out, CopyRequest("r"))
    content = Path(first["output"]).read_bytes()
    shutil.rmtree(out), shutil.rmtree(system.store.cache)
    moved = book.parent.rename(book.parent.with_name("moved"))
    [again] = mark(system, [moved], out, CopyRequest("r"))
    assert again == first | {"source": f"{moved}/book.pdf"}
    assert Path(first["output"]).read_bytes() == content


def test_a_new_edition_takes_the_place_and_the_old_copy_still_traces(system, book, out, tmp_path):
    [old] = mark(system, [book], out, CopyRequest("r"))
    leaked = shutil.copy(old["output"], tmp_path / "leaked.pdf")
    prose_pdf(book, seed=1)
    [new] = mark(system, [book], out, CopyRequest("r"))
    assert (new["status"], new["output"]) == ("marked", old["output"])
    assert new["number"] != old["number"]
    assert [(f["number"], f["status"]) for f in audit(system)[2:]] == [(new["number"], "intact")]

    job = Service(system).trace([str(leaked)])
    work(system)
    assert [m.number for m in Service(system).job(job).result.matches] == [old["number"]]


def test_a_late_job_for_an_old_edition_does_not_replace_the_new_one(system, book, out):
    old = order(system, [book], out)
    with system.ledger.write() as db:
        batches.cancel(db, old)
    prose_pdf(book, seed=1)
    [new] = mark(system, [book], out)
    with system.ledger.write() as db:
        batches.retry(db, old)
    work(system)
    assert "ordered later" in results(system, old)[0]["reason"]
    assert places.sha256(new["output"]) == new["sha256"]


def test_cancelling_a_batch_that_has_ended_leaves_it_done(system, book, out):
    batch = order(system, [book], out)
    work(system)
    with system.ledger.write() as db:
        assert batches.cancel(db, batch) == 0
        assert batches.summary(db, batch).state == "done"


def test_a_batch_cut_short_while_it_is_recorded_stands_as_cancelled(system, book, out):
    batch = start_batch(system.ledger, "test")
    with system.ledger.write() as db:
        batches.cancel(db, batch)
    with book.open("rb") as content:
        master = StoredMaster(*system.store.add_master(content), str(book))
    wanted = (
        Order(str(book), master, str(out / f"{n}.pdf"), CopyRequest(f"reader-{n}"))
        for n in range(2000)
    )
    assert list(record_batch(system, batch, wanted)) == []
    with system.ledger.read() as db:
        summary = batches.summary(db, batch)
    assert (summary.state, list(summary.counts)) == ("cancelled", ["cancelled"])
    assert summary.total < 2000


def test_a_second_run_closes_the_first_one_s_jobs_whatever_comes_of_them(system, book, out):
    book.with_name("junk.pdf").write_text("junk")
    interrupted, again = (order(system, [book.parent], out) for _ in range(2))
    work(system, again)
    assert [row["status"] for row in results(system, interrupted)] == ["marked", "refused"]


def test_an_issued_copy_is_not_taken_for_a_master(system, book, out, tmp_path):
    [copy] = mark(system, [book], out, CopyRequest("first"))
    [again] = mark(system, [out], tmp_path / "again", CopyRequest("second"))
    assert again["reason"] == f"It is itself copy {copy['number']}. Mark its master instead."


def test_a_given_number_belongs_to_one_copy_but_a_refusal_does_not_use_it_up(system, book, out):
    (bad := book.with_name("bad.pdf")).write_text("junk")
    assert mark(system, [bad], out, CopyRequest(number=7))[0]["status"] == "refused"
    assert mark(system, [book], out, CopyRequest(number=7))[0]["number"] == 7
    assert mark(system, [book], out, CopyRequest(number=7))[0]["status"] == "marked"
    assert "has the number 7" in mark(system, [book], out, CopyRequest("r", 7))[0]["reason"]
    assert "with the number 7" in mark(system, [book], out, CopyRequest(number=8))[0]["reason"]
    assert (
        "with the methods" in mark(system, [book], out, CopyRequest(methods=("grid",)))[0]["reason"]
    )
    assert results(system, order(system, [book], out, CopyRequest("a", 9)))[0]["status"] == "queued"
    assert mark(system, [book], out, CopyRequest("b", 9))[0]["status"] == "refused"


def test_a_file_name_that_is_not_text_is_marked_and_traced(system, book, out):
    try:
        odd = book.rename(book.with_name(os.fsdecode(b"caf\xe9.pdf")))
    except OSError:
        pytest.skip("this disk takes only UTF-8 names")
    [copy] = mark(system, [odd], out)
    assert (copy["status"], Path(copy["source"]).name) == ("marked", "caf\\udce9.pdf")
    job = Service(system).trace([str(Path(copy["output"]).replace(odd))])
    work(system)
    assert Service(system).job(job).result.matches[0].number == copy["number"]


def test_a_torn_stencil_is_made_again(system, book, out):
    mark(system, [book], out, CopyRequest("a"))
    [stencil] = system.store.cache.glob("*.stencil")
    stencil.write_bytes(stencil.read_bytes()[:500])
    assert mark(system, [book], out, CopyRequest("b"))[0]["status"] == "marked"


def test_what_is_wanted_reaches_the_worker_whole(system, book, out):
    stamp = "For {e}", "first", "diagonal"
    wanted = CopyRequest("a", 7, ("grid",), "ISBN", {"E": "a@b.c"}, True, *stamp, True)
    order(system, [book], out, wanted)
    with system.ledger.write() as db:
        [jobs] = dispatching.take(db, Priority.ORDER, 1, None)
        [lease] = leases.claim(db, jobs, "test", 1, 600)
    assert (lease.request.wanted, lease.request.stamp) == (wanted, "For a@b.c")


def test_keys_keep_the_digests_that_release_0_2_0_stored(system, book, out):
    service, plain = Service(system), CopyRequest("a", methods=["grid"], break_signatures=True)
    full = replace(plain, identifier="ISBN", keep_images=True, stamp="For you")
    file, folder, master = str(book), str(out), places.sha256(book)
    asked = {"recipient": "a", "number": None, "methods": ["grid"], "identifier": "ISBN"}
    later, terms = [{}, True, "For you", "all"], {"seconds": 60, "downloads": 2}
    jobs = [
        order_file(service, file, folder, full, key="0"),
        order_copy(service, master, plain, key="1"),
        order_copy(service, master, full, key="2", link=Terms(60, 2)),
        service.trace([file], masters={"b", "a"}, key="3"),
    ]
    released = [
        ["mark", file, folder, asked, True, *later],
        ["copy", master, "a", ["grid"], None, True],
        ["copy", master, "a", ["grid"], "ISBN", True, *later, terms],
        {"files": [file], "name": file, "masters": ["a", "b"], "report": False},
    ]
    with system.ledger.read() as db:
        assert [requests.job_with_key(db, str(n), it) for n, it in enumerate(released)] == jobs
