"""Titles: uploads, identifiers, editions, and tokens that have only their own."""

import pikepdf
import pytest

from tests.support.batches import CopyRequest, mark
from tests.support.pdfs import prose_pdf
from tests.support.waiting import eventually

ISBN = "978-0-00-000000-2"


def in_store(server, master):
    return bool(list((server.sipmark.home / "store").rglob(f"{master}*")))


def test_a_title_is_ordered_by_its_identifier_in_its_newest_edition(server, shop, tmp_path):
    editions = [prose_pdf(tmp_path / f"{n}.pdf", pages=1, seed=n) for n in (21, 22)]
    first = shop.send_master(editions[0], title="Tides", identifier=ISBN).json()
    assert (first["status"], first["pages"], first["title"]) == ("ready", 1, "Tides")
    assert list((server.sipmark.home / "cache").glob(f"{first['id']}*.stencil"))
    sold = shop.buy(ISBN.replace("-", ""), "a", key="sale")
    second = shop.upload(editions[1], identifier=ISBN)
    assert shop.buy(ISBN.replace("-", ""), "a", key="sale") == sold
    other_shop = server.holder_of("order")
    assert (sold["master"], other_shop.buy(ISBN, "b")["master"]) == (first["id"], second)

    # Buyers would go on getting the second, whatever the uploader believes.
    back = shop.send_master(editions[0], identifier=ISBN)
    assert (back.status_code, "before the title's current edition" in back.text) == (422, True)
    assert (in_store(server, first["id"]), shop.upload(editions[1], identifier=ISBN)) == (
        True,
        second,
    )

    rename = {"json": {"title": "Reading the Tides"}}
    assert other_shop.patch(f"/v1/masters/{second}", **rename).status_code == 403
    assert shop.patch(f"/v1/masters/{second}", **rename).json()["identifier"] == ISBN
    assert shop.get(f"/v1/copies/{sold['number']}").json()["title"] == "Reading the Tides"
    server.operator.trace("found.pdf", shop.file(sold))

    [title] = server.operator.items("/v1/titles", q="the tides")
    assert (title["id"], title["copies"], title["leaks"]) == (second, 2, 1)
    assert server.operator.items("/v1/masters", q=ISBN) == title["editions"]
    assert [(each["copies"], each["leaks"]) for each in title["editions"]] == [(1, 0), (1, 1)]
    assert server.sipmark.rows("titles", "--search", ISBN) == [title]
    [seen] = shop.items("/v1/titles", q=ISBN)
    assert (seen["copies"], seen["leaks"]) == (1, None)


def test_a_title_is_corrected_withdrawn_and_purged(server, shop, tmp_path):
    first, second, other = (
        shop.upload(prose_pdf(tmp_path / f"{seed}.pdf", 1, seed), identifier=identifier)
        for seed, identifier in ((31, "doi/31"), (32, "doi/31"), (33, "doi/33"))
    )
    stranger, own = server.holder_of("order"), f"/v1/masters/{first}"
    assert stranger.post(f"{own}/current").status_code == 403
    assert shop.post(f"{own}/current").json()["id"] == first
    moved = shop.post(f"/v1/masters/{second}/move", json={"title": "doi/33"}).json()
    assert [edition["id"] for edition in moved["editions"]] == [second, other]
    assert shop.post(f"/v1/masters/{second}/detach").status_code == 204
    assert shop.buy("doi/33", "a")["master"] == other

    sold = shop.buy("doi/31", "a")
    assert stranger.patch(own, json={"withdrawn": True}).status_code == 403
    assert shop.patch(own, json={"withdrawn": True}).json()["withdrawn"]
    assert "is withdrawn" in shop.order("doi/31", "b").json()["cause"]
    assert shop.file(sold).startswith(b"%PDF")

    assert shop.post(f"{own}/purge").status_code == 403
    assert server.operator.get(f"{own}/purge").json()["stored_copies"] == 1
    server.await_batch(batch := server.operator.post(f"{own}/purge").json()["batch"])
    assert server.operator.get(f"/batches/{batch}").status_code == 200
    assert (shop.get(own).json()["purged"], in_store(server, first)) == (True, False)
    assert "purged" in shop.get(f"/v1/copies/{sold['number']}/file").json()["cause"]
    assert shop.send_master(tmp_path / "31.pdf").status_code == 422
    assert not in_store(server, first)


def test_an_upload_is_also_prepared_for_the_stamps_that_are_being_ordered(
    server, shop, master, tmp_path
):
    def stencils():
        return set((server.sipmark.home / "cache").glob(f"{new}*.stencil"))

    stamp = {"stamp": "For {recipient}", "stamp_pages": "last"}
    shop.buy(master, "a", **stamp)
    new = shop.upload(prose_pdf(tmp_path / "new.pdf", pages=1, seed=27))
    prepared = stencils()
    assert shop.buy(new, "a", **stamp)["status"] == shop.buy(new, "a")["status"] == "marked"
    assert stencils() == prepared


def test_a_signature_shows_at_the_upload_and_can_still_be_broken(server, shop, tmp_path):
    with pikepdf.open(prose_pdf(tmp_path / "plain.pdf", pages=1, seed=28)) as pdf:
        field = pikepdf.Dictionary(FT=pikepdf.Name.Sig, V=pikepdf.Dictionary(ByteRange=[0, 1]))
        pdf.Root.AcroForm = pikepdf.Dictionary(Fields=[pdf.make_indirect(field)], SigFlags=3)
        pdf.save(signed := tmp_path / "signed.pdf")
    master = shop.send_master(signed).json()
    assert (master["status"], "signed" in master["reason"]) == ("ready", True)
    assert shop.buy(master["id"], "a")["reason"] == master["reason"]
    assert shop.buy(master["id"], "a", break_signatures=True)["status"] == "marked"
    form = {"master": master["id"], "list": "a", "stamp": "For you", "break_signatures": "on"}
    assert "Issue 1 copy" in server.operator.post("/issue", data=form).text


def test_a_limited_token_has_only_its_own_masters(server, master, tmp_path):
    limited = server.holder_of("order", own_masters=True)
    theirs = server.operator.upload(prose_pdf(tmp_path / "a.pdf", 1, seed=23), identifier="doi/23")
    own = limited.send_master(prose_pdf(tmp_path / "b.pdf", 1, seed=24), identifier="doi/24").json()
    assert limited.items("/v1/masters") == [own]
    assert limited.buy("doi/24", "a")["status"] == "marked"
    for name in (theirs, "doi/23", "0" * 64):
        assert limited.order(name, "a").json()["cause"] == "There is no such master."
    assert limited.get(f"/v1/masters/{theirs}").status_code == 404

    before = set((server.sipmark.home / "store/masters").rglob("*.pdf"))
    forged = limited.send_master(prose_pdf(tmp_path / "c.pdf", 1, seed=25), identifier="doi/23")
    assert forged.status_code == 403
    assert set((server.sipmark.home / "store/masters").rglob("*.pdf")) == before
    assert (
        limited.patch(f"/v1/masters/{own['id']}", json={"identifier": "doi/23"}).status_code == 422
    )

    # An id is all that it takes to order, so no shop is told one that is not for sale.
    listed = {each["id"] for each in server.holder_of("order").items("/v1/masters")}
    assert (theirs in listed, master in listed) == (True, False)


def test_a_refused_upload_says_why_and_is_not_kept(server, shop, book, tmp_path):
    good = shop.upload(prose_pdf(tmp_path / "good.pdf", 1, seed=26), identifier="doi/26")
    (cut := tmp_path / "cut.pdf").write_bytes(book.read_bytes()[:400])
    refused = shop.send_master(cut, identifier="doi/26").json()
    assert (refused["status"], "damaged" in refused["reason"]) == ("refused", True)
    assert str(server.sipmark.home) not in str(refused)
    assert (in_store(server, refused["id"]), in_store(server, good)) == (False, True)
    assert shop.buy(refused["id"], "a")["reason"] == refused["reason"]
    assert shop.buy("doi/26", "a")["master"] == good

    # An order that does not wait for the upload is refused with it.
    files, at_once = {"file": book.read_bytes()[:500]}, {"Prefer": "wait=0"}
    hasty = shop.post("/v1/masters", files=files, headers=at_once).json()["id"]
    assert "damaged" in shop.buy(hasty, "a")["reason"]
    eventually(lambda: not in_store(server, hasty))


def test_new_content_at_a_path_is_a_new_edition_of_a_named_title(sipmark, tmp_path):
    book = prose_pdf(tmp_path / "tides.pdf", pages=1, seed=1)
    mark(sipmark.system, [book], tmp_path / "out", CopyRequest("a"), CopyRequest("b"))
    sipmark.run("titles", "set", "tides", "--name", "Tides", "--identifier", ISBN)
    [copy] = mark(sipmark.system, [prose_pdf(book, 1, seed=2)], tmp_path / "out", CopyRequest("a"))
    assert copy["title"] == "Tides"
    _, line = sipmark.run("titles").stdout.splitlines()
    *about, stored, unit, source = line.split()
    assert (about, source) == (["Tides", ISBN, "ready", "2", "3", "0"], str(book))
    assert (int(stored), unit) == (pytest.approx(2 * book.stat().st_size / 1000, rel=0.3), "kB")
