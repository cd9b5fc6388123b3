"""Masters that break the rules, but that viewers open all the same."""

import re

import pymupdf
import pytest

from sipmark.formats import METHODS
from tests.support import looks
from tests.support.traps import add_page, build, text


def swap(pattern, replacement, count=1):
    def damage(whole):
        damaged, done = re.subn(pattern, replacement, whole, count=count)
        assert done
        return damaged

    return damage


FLAWS = {
    "junk before the header": lambda whole: b"From a mail server\n" + whole,
    "padding after the end": lambda whole: whole + bytes(20_000),
    "no end marker": swap(rb"%%EOF", b""),
    "wrong offsets": swap(rb"\n1 0 obj", b"\n% moved by an editor\n1 0 obj"),
    "no cross-references": swap(rb"(?s)\nxref.*trailer", b"\ntrailer"),
    "wrong stream length": swap(rb"/Length \d{4}", b"/Length 1000", 0),
    "page count too high": swap(rb"/Count 3", b"/Count 5"),
    "page count too low": swap(rb"/Count 3", b"/Count 2"),
    "a missing page": swap(rb"/Count 3 /Kids \[([^\]]*)", rb"/Count 3 /Kids [\1 99 0 R "),
    "no page type": swap(rb"/Type /Page ", b"            "),
    "no media box": swap(rb"/MediaBox \[[^\]]*\]", b"", 0),
    "contents missing": swap(rb"/Contents \d+ 0 R", b"/Contents 99 0 R"),
    "resources of the wrong type": swap(rb"/Resources << /Font", b"/Resources << /XObject 7 /Font"),
    "unknown filter": swap(rb"/Length (\d{4})", rb"/Filter /Foreign /Length \1"),
    "a Q too many": swap(rb"BT /F1 11", b"Q BT/F1 9"),
}


def flawed(path, damage):
    build(
        path, lambda pdf: [add_page(pdf, text(seed)) for seed in range(3)], compress_streams=False
    )
    path.write_bytes(damage(path.read_bytes()))
    return path


def test_a_page_that_is_listed_twice_is_shown_twice(library, tmp_path):
    twice = swap(rb"/Count 3 /Kids \[ (\d+ 0 R)", rb"/Count 4 /Kids [ \1 \1")

    _, copy = library.mark(flawed(tmp_path / "master.pdf", twice))

    with pymupdf.open(copy) as document:
        first, second, *others = (page.get_text().split() for page in document)
    assert (first, len(others)) == (second, 2)


@pytest.mark.parametrize("flaw", FLAWS)
def test_is_marked_and_reads_as_before(flaw, library, tmp_path, programs):
    master = flawed(tmp_path / "master.pdf", FLAWS[flaw])
    number, copy = library.mark(master)

    assert library.named(copy) == {number: METHODS}
    before, after = looks.extracted_words(master), looks.extracted_words(copy)
    # With its count corrected, a copy shows the page that the master hid from this viewer.
    assert before == (after[: len(before)] if flaw == "page count too low" else after)
