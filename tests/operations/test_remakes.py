"""A copy that is made again has the same marks, even where it cannot have the same bytes."""

import hashlib
import shutil
import zlib
from pathlib import Path

import pymupdf
import pytest

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract
from sipmark.formats import FORMATS
from sipmark.ledger import orders
from sipmark.pdf.write import template
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.jobs import Service
from tests.support.batches import CopyRequest, audit, mark
from tests.support.pdfs import prose_pdf


def by_zlib(content):
    return zlib.compress(content, 9, wbits=-15)


def placed_words(content):
    with pymupdf.open(stream=content) as document:
        return document[0].get_text("words")


@pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
def test_both_files_of_a_copy_trace_download_and_audit(
    format, system, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(orders, "CURRENT_FORMAT", format)
    book, out = prose_pdf(tmp_path / "book.pdf", pages=1), tmp_path / "out"
    wanted = CopyRequest("Ann Lee", stamp="For {recipient}", stamp_pages="1")
    (issued,) = mark(system, [book], out, wanted)
    place, number = Path(issued["output"]), issued["number"]
    first = place.read_bytes()

    monkeypatch.setattr(template, "_deflated", by_zlib)
    shutil.rmtree(system.store.cache), place.unlink()
    (again,) = mark(system, [book], out, wanted)
    remade = place.read_bytes()

    assert (again["number"], again["format_version"]) == (number, format.version)
    assert again["sha256"] == hashlib.sha256(remade).hexdigest() != issued["sha256"]
    assert again["earlier_sha256"] == [issued["sha256"]]
    assert f"Copy {number} was made again" in caplog.text
    assert placed_words(remade) == placed_words(first)
    assert "Lee" in [word[4] for word in placed_words(remade)]

    service, catalogue = (
        Service(system),
        LedgerCatalogue(system.ledger, system.keyring, system.store),
    )
    delivery = Delivery(service, watcher=None)
    for content in (remade, first):
        place.write_bytes(content)
        [match] = extract(catalogue, [str(place)]).matches
        assert (match.number, list(match.methods)) == (number, issued["methods"])
        assert [finding["found"] for finding in audit(system)] == ["intact", "intact"]
        with delivery.opened(service.copy(number)) as file:
            assert b"".join(delivery.read(file, 0, len(content))) == content
            assert file.issued.sha256 == hashlib.sha256(content).hexdigest()

    (kept,) = mark(system, [book], out, wanted)
    assert (kept["sha256"], kept["earlier_sha256"]) == (issued["sha256"], [again["sha256"]])
    assert place.read_bytes() == first
    (tmp_path / "leak.pdf").write_bytes(remade)
    assert f"itself copy {number}" in mark(system, [tmp_path / "leak.pdf"], out)[0]["reason"]
