"""A catalogue, week after week: taking titles in, delivering, correcting and purging them."""

import shutil
from pathlib import Path

import pytest

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract
from sipmark.errors import RefusedError, UsageError
from sipmark.jobs.broker import Broker
from sipmark.ledger import page_index, schema
from sipmark.ledger.queue import batches
from sipmark.ledger.tokens import OPERATOR
from sipmark_scheduler.operations import copy_names, intake, plan, titles
from sipmark_scheduler.operations.backup import back_up
from sipmark_scheduler.operations.copies import find_copies
from sipmark_scheduler.operations.issuing import order_copy, order_file
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.service.batch_runs import listing
from sipmark_worker.jobs import purge as purge_job
from sipmark_worker.runner import Runner
from tests.support.batches import CopyRequest, audit, files_below, mark, results, work
from tests.support.collages import flattened, joined
from tests.support.pdfs import prose_pdf

TIDES, MAPS, STARS = "9780306406157", "9783161484100", "9780000000002"
TIDES_10 = "0-306-40615-2"


class Publisher:
    """What the commands do, in this process."""

    def __init__(self, system, folder):
        self.system, self.ledger, self.folder = system, system.ledger, folder

    def pdf(self, name, seed, pages=1):
        return prose_pdf(self.folder / name, pages, seed)

    def add(self, *rows):
        """Each row is that of a list, or a file by itself. Gives the statuses."""
        lines = (str(row) + "," * (2 - str(row).count(",")) for row in rows)
        (listed := self.folder / "titles.csv").write_text("\n".join(["source,isbn,title", *lines]))
        batch = plan.start_batch(self.ledger, "test", kind="titles")
        steps = intake.take_in(self.system, batch, intake.offers_listed(listed))
        taken = [row for some in steps for row in some]
        work(self.system)
        outcomes = {job.id: job.result for job in listing(self.system, batch)}
        self.taken = intake.concluded(self.ledger, taken, outcomes)
        return [row.status for row in self.taken]

    def deliver(self, *wanted, named=None, name="{isbn}.pdf", only_new=False):
        out = str(self.folder / "out")
        planned = plan.for_titles(self.ledger, named, wanted or [CopyRequest("shop")])
        orders = copy_names.named(self.ledger, plan.orders_in(self.system, planned, out), name, out)
        batch = plan.start_batch(self.ledger, "test")
        orders = plan.only_new(self.ledger, orders) if only_new else orders
        list(plan.record_batch(self.system, batch, orders))
        work(self.system)
        jobs = listing(self.system, batch)
        return [job.result.as_json() | {"new": job.made_first} for job in jobs]

    def title(self, text):
        return titles.one_title(self.ledger, text)

    def purge(self, text):
        batch = titles.purge(Service(self.system), OPERATOR, self.title(text).id)
        work(self.system)
        return results(self.system, batch)[0]

    def trace(self, file):
        system = self.system
        return extract(LedgerCatalogue(self.ledger, system.keyring, system.store), [str(file)])

    def named_by(self, file):
        return [match.recipient for match in self.trace(file).matches]


@pytest.fixture
def publisher(sipmark, tmp_path):
    return Publisher(sipmark.system, tmp_path)


@pytest.mark.slow
def test_three_weeks_with_two_retailers_who_take_their_files_away(deployed, s3, tmp_path):
    bucket, delivered = s3.new_bucket(), {}
    deployed.environment |= s3.environment
    deployed.settings["store"] = f"s3://{bucket}/store"
    deployed.start("worker")

    def upload(name, seed):
        s3.client.upload_file(prose_pdf(tmp_path / "book.pdf", 1, seed), bucket, f"in/{name}")

    def week(**files):
        rows = (f"s3://{bucket}/in/{name}.pdf,{isbn}" for name, isbn in files.items())
        (tmp_path / "titles.csv").write_text("\n".join(["source,isbn", *rows]))
        added = deployed.rows("titles", "add", "--list", "titles.csv")
        retailers = "--to", "Kobo", "--to", "Apple", "--out", f"s3://{bucket}/out"
        options = "--all-titles", "--name", "{recipient}/{isbn}.pdf", "--only-new"
        copies = {row["output"]: row for row in deployed.rows("mark", *retailers, *options)}
        assert all(row["new"] for row in copies.values())
        keys = s3.keys(bucket, "out/")
        assert len(keys) == len(copies)
        for key in keys:
            (taken := tmp_path / f"taken-{len(delivered)}.pdf").write_bytes(s3.read(bucket, key))
            delivered[str(taken)] = key.split("/")[1], copies[f"s3://{bucket}/{key}"]["number"]
            s3.client.delete_object(Bucket=bucket, Key=key)
        return [row["status"] for row in added], set(keys)

    def for_both(*isbns):
        return {f"out/{shop}/{isbn}.pdf" for shop in ("Kobo", "Apple") for isbn in isbns}

    upload("tides.pdf", 1)
    upload("maps.pdf", 2)
    assert week(tides=TIDES, maps=MAPS) == (["added", "added"], for_both(TIDES, MAPS))

    for name, seed in (("tides_v2.pdf", 3), ("atlas.pdf", 2), ("stars.pdf", 4)):
        upload(name, seed)
    files = {"tides_v2": TIDES_10, "atlas": MAPS, "stars": STARS}
    assert week(**files) == (["edition", "unchanged", "added"], for_both(TIDES, STARS))

    deployed.run("titles", "withdraw", MAPS)
    upload("atlas.pdf", 5)
    assert week(**files) == (["unchanged", "edition", "unchanged"], set())

    verdicts = deployed.rows("trace", *delivered)
    named = {v["file"]: (m["recipient"], m["number"]) for v in verdicts for m in v["matches"]}
    assert (named, len(named)) == (delivered, 8)

    assert (
        "no longer trace: 2," in deployed.run("titles", "withdraw", MAPS, "--purge", code=2).stderr
    )
    assert len(s3.keys(bucket, "store/masters/")) == 5
    [purged] = deployed.rows("titles", "withdraw", MAPS, "--purge", "--yes")
    assert (purged["purged"], purged["stored_bytes"]) == (True, 0)
    assert [len(s3.keys(bucket, f"store/{part}/")) for part in ("masters", "layouts")] == [3, 3]


def test_the_identifier_decides_and_unchanged_files_are_not_read(publisher, monkeypatch):
    for name, seed in (("a.pdf", 1), ("b.pdf", 2), ("c.pdf", 3)):
        publisher.pdf(name, seed)
    (publisher.folder / "bad.pdf").write_text("Only notes.")
    rows = f"a.pdf,{TIDES_10},Tides", "b.pdf,9780000000003", "c.pdf"
    faulty = f"bad.pdf,{MAPS}", f"gone.pdf,{STARS}", f"a.pdf,{MAPS}"
    assert publisher.add(*rows, *faulty) == ["added"] * 3 + ["refused"] * 3
    assert "check digit" in publisher.taken[1].reason
    with monkeypatch.context() as patch:
        patch.delattr(intake, "store_master")
        assert publisher.add(*rows) == ["unchanged"] * 3
    assert len(files_below(Path(publisher.system.store.place("masters")))) == 3

    # Another book at a known path, an edition at a new one, and one that has only its path.
    shutil.move(publisher.folder / "c.pdf", publisher.folder / "d.pdf")
    assert publisher.add("d.pdf") == ["unchanged"]
    for name, seed in (("a.pdf", 4), ("a_v2.pdf", 5), ("d.pdf", 6), ("a_v3.pdf", 7)):
        publisher.pdf(name, seed)
    rows = f"a.pdf,{MAPS}", f"a_v2.pdf,{TIDES}", "d.pdf", f"a_v3.pdf,{TIDES}"
    assert publisher.add(*rows) == ["added", "edition", "edition", "refused"]
    assert publisher.add(*rows) == ["unchanged"] * 3 + ["refused"]

    schema.migrate(publisher.ledger, "0008")
    schema.migrate(publisher.ledger)
    title = publisher.title(f"ISBN {TIDES}")
    assert (title.title, title.identifier, len(title.editions)) == ("Tides", TIDES_10, 2)


def test_names_stay_below_the_folder_and_apart(publisher):
    publisher.add(f"{publisher.pdf('a.pdf', 1)},{TIDES_10},../..", publisher.pdf("b.pdf", 2))
    stamped = CopyRequest("../x", stamp="{title} {isbn}", stamp_pages="all")
    [copy] = publisher.deliver(stamped, named=[TIDES], name="{recipient}/{title}")
    assert Path(copy["output"]).resolve().parent.parent == publisher.folder / "out"
    assert (copy["stamp"], copy["new"]) == (f"../.. {TIDES}", True)
    [again] = publisher.deliver(stamped, named=[TIDES], name="{recipient}/{title}")
    assert (again["number"], again["new"]) == (copy["number"], False)

    with pytest.raises(UsageError, match=r"b\.pdf: The --name template has \{isbn\}"):
        publisher.deliver()
    with pytest.raises(UsageError, match="would both be"):
        publisher.deliver(CopyRequest("Kobo"), CopyRequest("kobo"), name="{recipient}/{title}.pdf")
    for template in ("../{isbn}.pdf", "/{isbn}.pdf", "a//b.pdf", "{isbn.pdf", "..\\a.pdf"):
        with pytest.raises(UsageError, match="--name"):
            copy_names.check_template(template)
    assert len(list(find_copies(publisher.ledger, None, identifier=TIDES))) == 1


def test_editions_are_corrected_and_each_takes_the_place_of_the_last(publisher):
    def delivered():
        [copy] = publisher.deliver(named=[TIDES])
        assert [match.number for match in publisher.trace(copy["output"]).matches] == [
            copy["number"]
        ]
        return copy["master"]

    publisher.add(
        f"{publisher.pdf('a.pdf', 1)},{TIDES},Tides", f"{publisher.pdf('m.pdf', 3)},{MAPS}"
    )
    first = delivered()
    publisher.add(f"{publisher.pdf('b.pdf', 2)},{TIDES}")
    [theirs] = publisher.deliver(CopyRequest("another shop"), named=[TIDES])
    assert theirs["status"] == "refused"
    assert (second := delivered()) != first
    titles.make_current(
        publisher.ledger, OPERATOR, titles.one_edition(publisher.ledger, first[:12])
    )
    assert publisher.add(f"b.pdf,{TIDES}") == ["unchanged"]
    assert delivered() == first

    titles.move(publisher.ledger, OPERATOR, first, publisher.title(MAPS).id)
    tides, maps = publisher.title(TIDES), publisher.title(MAPS)
    assert (tides.id, tides.first_edition, tides.title) == (second, second, "Tides")
    assert (maps.id, maps.title, len(maps.editions)) == (first, None, 2)
    publisher.add(f"{publisher.pdf('c.pdf', 4)},{TIDES}")
    assert publisher.deliver(named=[TIDES])[0]["status"] == "refused"
    (publisher.folder / "out" / f"{TIDES}.pdf").unlink()
    assert delivered() not in (first, second)
    titles.detach(publisher.ledger, OPERATOR, first)
    assert (publisher.title(first).identifier, publisher.title(MAPS).copies) == (None, 0)


def test_a_withdrawn_title_takes_no_order_by_any_way_in(publisher, tmp_path):
    system, book = publisher.system, publisher.pdf("a.pdf", 1)
    publisher.add(f"{book},{TIDES}", f"{publisher.pdf('b.pdf', 2)},{MAPS}")
    [sold] = publisher.deliver(named=[TIDES])
    batch, service = plan.start_batch(publisher.ledger, "test"), Service(system)
    waiting = plan.for_titles(publisher.ledger, [TIDES], [CopyRequest("late")])
    list(plan.record_batch(system, batch, plan.orders_in(system, waiting, str(tmp_path))))
    with publisher.ledger.write() as db:
        batches.cancel(db, batch)
    titles.withdraw(publisher.ledger, OPERATOR, sold["master"])

    service.retry(batch)
    streamed = order_file(service, str(book), str(tmp_path / "s"), CopyRequest("a"))
    refused = [
        *results(system, batch),
        service.job(streamed).result.as_json(),
        *publisher.deliver(named=[TIDES]),
        *mark(system, [publisher.pdf("a.pdf", 3)], tmp_path / "m"),
    ]
    assert [copy["refusal"] for copy in refused] == ["withdrawn"] * 4
    for name in (TIDES, sold["master"]):
        with pytest.raises(RefusedError, match="is withdrawn"):
            order_copy(service, name, CopyRequest("a"))
    assert [Path(copy["output"]).stem for copy in publisher.deliver()] == [MAPS]
    assert publisher.named_by(sold["output"]) == ["shop"]
    titles.withdraw(publisher.ledger, OPERATOR, sold["master"], undo=True)
    assert publisher.deliver(named=[TIDES])[0]["status"] == "marked"


def test_a_purge_that_is_cut_short_leaves_all_sound_and_is_finished(system, tmp_path, monkeypatch):
    # One worker lives through it all, and keeps its stencils open.
    runner = Runner(system, Broker(f"redis+socket://{tmp_path}/none"), "test")
    monkeypatch.setattr("tests.support.batches.Runner", lambda *_: runner)
    publisher = Publisher(system, tmp_path)
    publisher.add(f"{publisher.pdf('a.pdf', 1)},{TIDES}", f"{publisher.pdf('b.pdf', 2)},{MAPS}")
    order_copy(Service(system), TIDES, CopyRequest("buyer"))
    lost, kept = publisher.deliver()
    losses = titles.losses(system.ledger, OPERATOR, lost["master"])
    assert (losses.copies, losses.recipients, losses.stored_copies) == (2, 2, 1)

    def assert_sound(backup):
        assert [finding["status"] for finding in audit(system)] == ["intact"] * 2
        assert back_up(system, str(tmp_path / backup)).faults == ()
        assert publisher.named_by(kept["output"]) == ["shop"]
        verdict = publisher.trace(lost["output"])
        assert (verdict.matches, "purged" in verdict.leads[0].reason) == ((), True)

    with monkeypatch.context() as patch:
        patch.setattr(purge_job, "_remove_stored_copies", lambda *_: 1 / 0)
        assert publisher.purge(TIDES)["status"] == "failed"
    assert_sound("halfway.zip")
    assert publisher.purge(TIDES)["status"] == "purged"
    assert publisher.add(f"a.pdf,{TIDES}") == ["unchanged"]
    assert mark(system, [tmp_path / "a.pdf"], tmp_path / "m")[0]["refusal"] == "withdrawn"
    assert_sound("done.zip")
    left = files_below(Path(system.store.root)) | files_below(system.store.cache)
    assert all(kept["master"] in file for file in left if "/audits/" not in file), left
    with system.ledger.read() as db:
        indexed = db.execute(page_index.LEVELS[0].select()).all()
    assert len({row.master_id for row in indexed}) == 1

    titles.withdraw(system.ledger, OPERATOR, lost["master"], undo=True)
    assert publisher.deliver(named=[TIDES])[0]["refusal"] == "withdrawn"
    assert publisher.add(f"a.pdf,{TIDES}") == ["added"], publisher.taken
    [again] = publisher.deliver(name="{isbn}-2.pdf", only_new=True)
    assert (publisher.named_by(again["output"]), publisher.named_by(lost["output"])) == (
        ["shop"],
        [],
    )


@pytest.mark.parametrize("as_picture", [False, True])
def test_a_page_that_a_purged_title_inherited_names_nobody(
    publisher, tmp_path, monkeypatch, as_picture
):
    publisher.add(f"{publisher.pdf('a.pdf', 1, pages=2)},{TIDES}")
    [proof] = publisher.deliver(CopyRequest("reviewer", methods=("spacing",)))
    taken = (
        flattened(proof["output"], [0], tmp_path / "page.pdf") if as_picture else proof["output"]
    )
    # The early warning reads only a sample of a long book's pages.
    monkeypatch.setattr("sipmark.marking.inherited_marks._PAGES_READ", 0)
    for seed in (2, 3):
        anthology = joined(tmp_path / "b.pdf", (taken, 0), (publisher.pdf("rest.pdf", seed), 0))
        assert publisher.add(f"b.pdf,{MAPS}") != ["refused"]
    assert publisher.purge(MAPS)["status"] == "purged"
    verdict = publisher.trace(joined(tmp_path / "leak.pdf", (anthology, 0)))
    assert (verdict.matches, {lead.number for lead in verdict.leads}) == ((), {proof["number"]})
    assert publisher.named_by(proof["output"]) == ["reviewer"]


def test_a_title_that_cannot_be_searched_is_not_purged(publisher):
    publisher.add(f"{publisher.pdf('a.pdf', 1)},{TIDES}")
    publisher.deliver()
    publisher.add(f"{publisher.pdf('b.pdf', 2)},{MAPS}")
    Path(publisher.system.store.master(publisher.title(MAPS).id)).write_text("bit rot")
    assert "Nothing was freed" in publisher.purge(MAPS)["reason"]
    assert (publisher.title(MAPS).withdrawn, publisher.title(MAPS).purged) == (True, False)
