"""Audits, repairs and evidence for copies whose marks are in their images."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pikepdf
import pytest
from PIL import Image

from sipmark.evidence.verifying import verify
from tests.support.batches import CopyRequest, audit, mark
from tests.support.cameras import screenshot, shown
from tests.support.commands import Sipmark
from tests.support.evidence import evidence_for
from tests.support.image_pages import (
    add_image_page,
    artwork,
    bilevel,
    extracted,
    fax,
    jpeg,
    printed,
)
from tests.support.traps import add_page, build

IMAGES = {"grid": jpeg(artwork()), "spacing": fax(bilevel(printed()))}
FINDINGS = ["intact", "rewritten", "swapped", "stripped"]


@pytest.fixture(scope="module", params=IMAGES)
def issued(request, tmp_path_factory):
    folder, method = tmp_path_factory.mktemp("issued"), request.param
    master = build(folder / "master.pdf", lambda pdf: add_image_page(pdf, IMAGES[method]))
    with closing(Sipmark(folder)) as command:
        rows = mark(command.system, [master], folder / "out", *map(CopyRequest, FINDINGS))
        copies = [Path(row["output"]) for row in rows]
        yield SimpleNamespace(system=command.system, master=master, copies=copies, method=method)


def with_only_the_image(source, target):
    """As a program would write it that takes out the images and binds them anew."""
    with pikepdf.open(source, allow_overwriting_input=True) as old:
        image = old.pages[0].Resources.XObject.Im0
        build(target, lambda pdf: add_image_page(pdf, pdf.copy_foreign(image)))


def test_evidence_from_an_extracted_image_verifies(issued, tmp_path):
    Image.fromarray(extracted(issued.copies[0]).squeeze()).save(found := tmp_path / "page.png")

    (match,) = verify(evidence_for(issued.system, tmp_path / "case.zip", found)).matches

    assert (match.recipient, match.methods) == ("intact", (issued.method,))


def test_evidence_from_a_tint_verifies(sipmark, tmp_path):
    def score(pdf):
        for seed in range(2):
            places = np.random.default_rng(seed).integers(60, 540, (150, 2))
            add_page(pdf, "".join(f"{x} {y} 9 6 re {x} {y} 1 30 re f " for x, y in places))

    master = build(tmp_path / "score.pdf", score)
    (row,) = mark(sipmark.system, [master], tmp_path / "out", CopyRequest("alice"))
    screenshot(shown(Path(row["output"]), 1)).save(found := tmp_path / "page.png")

    (match,) = verify(evidence_for(sipmark.system, tmp_path / "case.zip", found)).matches

    assert (match.recipient, match.methods) == ("alice", ("grid",))


def test_an_audit_reads_the_images_and_a_repair_gives_the_same_bytes(issued):
    originals = [copy.read_bytes() for copy in issued.copies]
    intact, rewritten, swapped, stripped = issued.copies
    for source, target in ((rewritten, rewritten), (intact, swapped), (issued.master, stripped)):
        with_only_the_image(source, target)

    _, *repaired = audit(issued.system, repair=True)

    assert [finding["found"] for finding in repaired] == FINDINGS
    assert [copy.read_bytes() for copy in issued.copies] == originals
