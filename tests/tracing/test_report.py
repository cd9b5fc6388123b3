import base64
import hashlib
import io
import re

import numpy as np
import pymupdf
import pytest
from PIL import Image

from sipmark.tracing.report import evidence_report
from tests.support.cameras import screenshot, shown


def report(library, file, recipient="reader-2"):
    verdict = library.trace(file)
    records = {match.number: {"Recipient": recipient} for match in verdict.matches}
    return evidence_report([file], verdict, library, records)


def words(html):
    return " ".join(re.sub(r"<[^>]*>", "", html).split())


def likeness(html):
    """Of the first found page, as the report lays it, and the master beside it."""
    found, master = (
        np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).reduce(4))[20:-20, 20:-20]
        for data in re.findall(r'<image href="data:image/jpeg;base64,([^"]*)', html)[:2]
    )
    return np.corrcoef(found.ravel(), master.ravel())[0, 1]


def test_a_picture_is_shown_on_its_master_with_the_gaps_that_agree(leak, saved):
    file = saved(screenshot(leak.page).rotate(90, expand=True), "png")
    html = report(leak.library, file, "<script>alert(1)</script>")
    text = words(html)
    assert "This came from &lt;script&gt;alert(1)&lt;/script&gt;\u2019s copy" in text
    assert f"Page 1 of {file.name}, beside page 2 of the master" in text
    assert likeness(html) > 0.9
    measured, agreeing = map(
        int, re.search(r"Of (\d+) measured steps of gaps, (\d+)", text).groups()
    )
    # A run that does not span all four levels may be read too high or too low as a whole.
    assert agreeing > 0.9 * measured > 300
    for each in (file, leak.master):
        assert hashlib.sha256(each.read_bytes()).hexdigest() in text
    assert "<script>" not in html
    assert "&lt;script&gt;alert(1)" in html
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', html))


@pytest.mark.parametrize("live", [True, False])
def test_a_turned_pdf_page_is_shown_on_its_master(leak, saved, tmp_path, live):
    with pymupdf.open(leak.copy if live else saved(leak.page, "pdf")) as document:
        document.select([0])
        document[0].set_rotation(90)
        document.save(tmp_path / "found.pdf")
    assert likeness(report(leak.library, tmp_path / "found.pdf")) > 0.9


def test_a_copy_named_by_its_tag_has_no_scores(leak):
    _, copy = leak.library.mark(leak.master, methods=("graph",))
    text = words(report(leak.library, copy))
    assert "This has the mark of reader-2\u2019s copy" in text
    assert "no scores to compare" in text
    assert "could have moved them here" in text


def test_too_little_evidence_says_what_would_help(leak, saved):
    text = words(report(leak.library, saved(screenshot(shown(leak.master)))))
    assert "No copy is named The result is inconclusive" in text
    assert "would help" in text


def test_an_unreadable_file_is_still_identified(leak, tmp_path):
    (file := tmp_path / "empty.pdf").touch()
    text = words(report(leak.library, file))
    assert "The result is error" in text
    assert hashlib.sha256(b"").hexdigest() in text
