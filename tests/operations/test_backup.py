"""Backups restore whole, anywhere, and a restore overwrites nothing."""

import hashlib
import json
import shutil
import stat
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from zipfile import ZipFile

import pytest
import sqlalchemy as sa

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sealing import make_checkpoint, record_tree
from sipmark.app.settings import Settings
from sipmark.app.system import System
from sipmark.app.traces import extract
from sipmark.errors import RefusedError, UnavailableError, UsageError
from sipmark.ledger import schema, transfer
from sipmark.ledger.database import Ledger
from sipmark.ledger.models.base import Base, Moment, Names
from sipmark.ledger.queue import batches
from sipmark.storage import places
from sipmark_scheduler.operations.backup import back_up, restore
from tests.support.batches import CopyRequest, audit, files_below, mark, order, results, work
from tests.support.collages import pasted, snapshot
from tests.support.commands import Sipmark
from tests.support.pdfs import prose_pdf
from tests.support.serving import WAITING, Server

FIRST_RELEASE = Path(__file__).parents[1] / "release" / "0.1.0"


def unopened(home, **settings):
    return System.at(Settings.load(home=home, **settings))


def every_row(ledger):
    with ledger.read() as db:
        return {
            table.name: db.execute(sa.select(table).order_by(*table.primary_key)).all()
            for table in Base.metadata.sorted_tables
        }


def fill_empty_tables(db):
    """With a row that has a value in every column, so that a new table is tried too."""
    samples = {
        Moment: datetime(2031, 2, 3, 4, 5, 6, 7, UTC),
        Names: ("a", "b"),
        sa.JSON: {"name": ["Zoë", 2**53 - 1]},
        sa.Boolean: True,
        sa.Integer: 7,
        sa.Float: 0.1,
        sa.LargeBinary: b"\0\xff",
        sa.Text: "Zoë 山田",
    }

    def value(column):
        for reference in column.foreign_keys:
            return db.scalar(sa.select(reference.column))
        types = column.type, getattr(column.type, "impl", None)
        return next(v for each in types for kind, v in samples.items() if isinstance(each, kind))

    for table in Base.metadata.sorted_tables:
        if not db.execute(sa.select(table)).first():
            db.execute(table.insert().values({column: value(column) for column in table.c}))


def pack(file, members, **manifest):
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    manifest = {"format": 1, "created_at": "2026-01-01T00:00:00+00:00", "sha256": hashes} | manifest
    with ZipFile(file, "w") as archive:
        for name, content in (members | {"backup.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return str(file)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A home with one copy and a row in every table, and its backup."""
    folder = tmp_path_factory.mktemp("saved")
    with closing(Sipmark(folder)) as command:
        book = prose_pdf(folder / "book.pdf", pages=1)
        mark(command.system, [book], folder / "out", CopyRequest("Zoë"))
        audit(command.system)
        with command.system.ledger.write() as db:
            dropped = batches.start(db, "mark", "dropped")
            db.execute(sa.text(f"DELETE FROM batches WHERE id = {dropped}"))
            fill_empty_tables(db)
        command.backup = back_up(command.system, str(folder / "backup.zip")).file
        with ZipFile(command.backup) as archive:
            command.members = {name: archive.read(name) for name in archive.namelist()[:-1]}
        yield command


@pytest.mark.slow
def test_a_serving_home_is_restored_elsewhere_into_postgresql_and_s3(
    sipmark, postgres, s3, book, tmp_path
):
    backup, leak = tmp_path / "backup.zip", tmp_path / "leak.pdf"
    sipmark.settings |= {"concurrency": 1, "audit_cron": "off"}
    with closing(Server(sipmark)) as server:
        shop = server.holder_of("order", "trace")
        master = shop.upload(book, title="Tides", identifier="978-3")
        sale = shop.checkout(master, "buyer-1", stamp="For {recipient}")
        leak.write_bytes(shop.file(copy := sale["result"]))
        found = {"file": ("leak.pdf", leak.read_bytes())}
        trace = shop.post("/v1/traces?report=true", files=found, headers=WAITING).json()
        shop.patch(f"/v1/cases/{trace['id']}", json={"note": "Notice sent."}).raise_for_status()
        paths = [
            sale["url"].removeprefix(server.url),
            trace["result"]["report"],
            f"/v1/jobs/{trace['id']}/evidence.zip",
            f"/v1/cases/{trace['id']}",
            f"/v1/audits/{server.audit()}/report.csv",
        ]
        before = [server.operator.get(path).raise_for_status().content for path in paths]
        checkpoint = make_checkpoint(sipmark.system.ledger, sipmark.system.keyring)
        saving, orders = sipmark.start("backup", backup, "--json"), 1
        while saving.process.poll() is None:
            shop.buy(master, f"buyer-{(orders := orders + 1)}")
    [account] = saving.wait().rows
    assert (saving.wait().code, account["faults"]) == (0, [])
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    shutil.rmtree(sipmark.home)

    store = f"s3://{s3.new_bucket()}/store"
    grown = {"database_url": postgres.new_database(), "store": store, "audit_cron": "off"}
    with closing(Sipmark(tmp_path / "elsewhere", concurrency=1, **grown)) as moved:
        moved.environment |= s3.environment
        assert moved.rows("restore", backup)[0]["copies"] == account["copies"]
        with closing(Server(moved)) as server:
            shop = server.client(shop.token)
            assert shop.file(copy) == leak.read_bytes()
            assert [server.operator.get(path).content for path in paths] == before
            again = shop.post(f"/v1/cases/{trace['id']}/traces", headers=WAITING)
            [match] = again.json()["result"]["matches"]
            assert (match["number"], match["recipient"]) == (copy["number"], "buyer-1")
            later = server.operator.buy(master, "a later buyer")
            assert later["output"].startswith(f"{store}/copies/")
            assert [title["identifier"] for title in shop.items("/v1/titles")] == ["978-3"]
            # A copy that was being made during the backup is finished, and is in no other's way.
            assert {row["status"] for row in moved.rows("audit", "--repair")} == {"intact"}
        assert checkpoint.begins(record_tree(moved.system.ledger))
        [anew] = moved.rows("backup", tmp_path / "again.zip")
        assert (anew["faults"], anew["copies"]) == ([], account["copies"] + 1)
    assert not sipmark.home.exists()


def test_every_value_comes_back_through_postgresql_and_out_again(saved, postgres, tmp_path):
    grown = unopened(tmp_path / "grown", database_url=postgres.new_database())
    restore(grown, saved.backup)
    back = unopened(tmp_path / "back")
    restore(back, back_up(grown, str(tmp_path / "again.zip")).file)

    assert every_row(saved.system.ledger) == every_row(grown.ledger) == every_row(back.ledger)
    for system in (grown, back):
        with closing(system.ledger), system.ledger.write() as db:
            assert batches.start(db, "mark", "next") == 4  # not the id of the one that was dropped
        restored = {file.name: file.stat().st_mode for file in system.keyring.folder.iterdir()}
        originals = saved.system.keyring.folder.iterdir()
        assert restored == {file.name: stat.S_IFREG | 0o600 for file in originals}


def test_every_folder_of_the_store_is_saved_but_drafts_and_stencils(saved, tmp_path):
    restore(system := unopened(tmp_path / "home"), saved.backup)
    kept = {"copies/a.pdf", "found/ab/a.png", "replaced/7/a.pdf", "reports/a.zip", "later/a"}
    for path in kept | {"incoming/a", "stencils/a.stencil", "copies/.a.part"}:
        system.store.write(system.store.place(path), b"content")
    with ZipFile(back_up(system, str(tmp_path / "backup.zip")).file) as archive:
        added = set(archive.namelist()[:-1]) - set(saved.members)
    assert added == {f"store/{path}" for path in kept}


def test_postgresql_is_saved_as_of_one_moment(deployed, book, tmp_path, monkeypatch):
    system, insert = deployed.system, transfer._insert
    # A restore would take in a master that was prepared after the moment, from its stored layout.
    mark(system, [book], tmp_path / "out", CopyRequest("first"))
    unfinished = order(system, [book], tmp_path / "out", CopyRequest("reader"))
    before = every_row(system.ledger)

    def while_the_service_works(*rows):
        work(system)
        insert(*rows)

    with monkeypatch.context() as patch:
        patch.setattr(transfer, "_insert", while_the_service_works)
        file = back_up(system, str(tmp_path / "backup.zip")).file
    assert every_row(system.ledger) != before
    restore(restored := unopened(tmp_path / "restored"), file)
    assert every_row(restored.ledger) == before
    work(restored)
    assert results(restored, unfinished)[0]["number"] == results(system, unfinished)[0]["number"]
    assert results(restored, unfinished)[0]["status"] == "marked"


def test_a_backup_at_an_earlier_revision_is_brought_up_to_date(installed, tmp_path):
    home = FIRST_RELEASE / "home"
    members = {str(Path(f).relative_to(home)): Path(f).read_bytes() for f in files_below(home)}
    installed.run("restore", pack(tmp_path / "old.zip", members))
    name, copy = next(iter(json.loads((FIRST_RELEASE / "copies.json").read_text()).items()))
    [traced] = installed.rows("trace", FIRST_RELEASE / name)
    assert [match["number"] for match in traced["matches"]] == [copy["number"]]


def test_what_is_in_use_is_never_overwritten(saved, installed, book, tmp_path):
    other = installed.system
    mark(other, [prose_pdf(tmp_path / "other.pdf", pages=1, seed=3)], tmp_path / "out")
    before = (
        every_row(other.ledger),
        files_below(other.keyring.folder),
        files_below(installed.home / "store"),
    )
    attempts = {
        "is in use": other,
        "keys of another": unopened(installed.home, database_url=f"sqlite:///{tmp_path}/new"),
        "masters of another": unopened(tmp_path / "new-home", store=other.store.root),
    }
    for cause, target in attempts.items():
        with pytest.raises(RefusedError, match=cause):
            restore(target, saved.backup)
    assert before == (
        every_row(other.ledger),
        files_below(other.keyring.folder),
        files_below(installed.home / "store"),
    )


def test_an_edition_that_only_the_store_has_kept_still_clears_its_proofs_reader(
    system, book, tmp_path
):
    (annas,) = mark(system, [book], tmp_path / "out", CopyRequest("anna"))
    backup = back_up(system, str(tmp_path / "backup.zip")).file
    box = (0, 60, 595, 500)
    facsimile = snapshot(annas["output"], 0, tmp_path / "proof.png", dpi=130, clip=box)
    edition = pasted(book, 0, box, facsimile, None, tmp_path / "edition.pdf")
    (daves,) = mark(system, [edition], tmp_path / "out", CopyRequest("dave"))
    found = snapshot(daves["output"], 0, tmp_path / "found.png", dpi=130, clip=box)
    new = unopened(tmp_path / "new", store=system.store.root)

    assert list(restore(new, backup).later.values()) == [True]

    with closing(new.ledger):
        traced = extract(LedgerCatalogue(new.ledger, new.keyring, new.store), [str(found)])
    assert (traced.matches, [lead.number for lead in traced.leads]) == ((), [annas["number"]])


def test_an_interrupted_restore_is_finished_by_another(saved, tmp_path, monkeypatch):
    target = unopened(tmp_path / "home")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(transfer, "_set_last_id", lambda *_: 1 / 0)
        restore(target, saved.backup)
    [layout] = Path(target.store.root).rglob("*.npz")
    layout.write_bytes(b"changed since")
    assert restore(target, saved.backup).kept == (str(layout),)
    assert layout.read_bytes() == b"changed since"
    assert every_row(target.ledger) == every_row(saved.system.ledger)


@pytest.mark.parametrize(
    "name",
    ["store/../../outside", "{folder}/outside", "keys//outside", "cache/a", "keys/..", "store/"],
)
def test_a_name_outside_the_keys_and_the_store_stops_it_all(saved, tmp_path, name):
    file = pack(tmp_path / "odd.zip", saved.members | {name.format(folder=tmp_path): b"odd"})
    with pytest.raises(RefusedError, match="outside the keys and the store"):
        restore(unopened(tmp_path / "home"), file)
    assert {file for file in files_below(tmp_path) if "ledger.sqlite3" not in file} == {file}


def test_damaged_and_later_backups_are_refused(saved, tmp_path):
    content, ledger = Path(saved.backup).read_bytes(), tmp_path / "later.sqlite3"
    (tmp_path / "cut.zip").write_bytes(content[:-200])
    (tmp_path / "changed.zip").write_bytes(content.replace(b"%PDF", b"%FDP"))
    ledger.write_bytes(saved.members["ledger.sqlite3"])
    with closing(Ledger(ledger)) as later, later.write() as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    wrong_hashes = dict.fromkeys(saved.members, "0")
    causes = {
        tmp_path / "cut.zip": "is damaged",
        tmp_path / "changed.zip": "is damaged",
        pack(tmp_path / "hashes.zip", saved.members, sha256=wrong_hashes): "has changed",
        pack(tmp_path / "format.zip", saved.members, format=2): "later release",
        pack(tmp_path / "later.zip", {"ledger.sqlite3": ledger.read_bytes()}): "later release",
    }
    target = unopened(tmp_path / "home")
    for file, cause in causes.items():
        with pytest.raises((RefusedError, UnavailableError), match=cause):
            restore(target, str(file))
    with target.ledger.read() as db:
        assert (schema.revision(db), target.keyring.ids()) == (schema.EMPTY, [])


def test_a_backup_that_would_mislead_is_refused_or_says_what_it_lacks(saved, sipmark, tmp_path):
    file = tmp_path / "backup.zip"
    with pytest.raises(UsageError, match="nothing to back up"):
        back_up(unopened(sipmark.home), str(file))
    restore(system := unopened(sipmark.home), saved.backup)
    for cause, taken in {
        "replaces nothing": saved.backup,
        "inside": system.store.place("a"),
    }.items():
        with pytest.raises(UsageError, match=cause):
            back_up(system, taken)

    [master], [layout] = (Path(system.store.root).rglob(kind) for kind in ("*.pdf", "*.npz"))
    layout.write_bytes(layout.read_bytes().replace(b"NUMPY", b"NUMPI", 1))
    [fault] = back_up(system, str(file)).faults
    assert fault.endswith(f"{layout.name} is damaged")
    master.write_bytes(b"rot"), layout.unlink(), file.unlink()
    faults = sipmark.rows("backup", file, code=1)[0]["faults"]
    assert [fault.split()[-1] for fault in faults] == ["missing", "damaged"]

    places.remove(str(system.keyring.path(system.keyring.ids()[0])))
    with pytest.raises(UnavailableError, match="key"):
        back_up(unopened(sipmark.home), str(tmp_path / "keyless.zip"))
    assert {path.name for path in tmp_path.iterdir()} == {"home", "logs", "backup.zip"}
