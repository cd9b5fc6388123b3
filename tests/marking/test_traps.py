import pytest

from sipmark.formats import METHODS
from tests.support import looks
from tests.support.rewrites import REWRITES, extract_pages
from tests.support.traps import TRAPS, build


@pytest.mark.parametrize("kind", TRAPS)
def test_is_marked_three_ways_unharmed(kind, library, tmp_path, programs):
    master = build(tmp_path / "master.pdf", TRAPS[kind])
    library.mark(master)
    number, copy = library.mark(master)

    assert library.layout(library.copy(number).master).gap_count > 600
    assert looks.is_sound(copy) == looks.is_sound(master)
    assert looks.extracted_words(copy) == looks.extracted_words(master)
    speck, blurred = looks.differences(master, copy, page=2)
    assert speck == 0
    assert 0 < blurred <= 16
    assert library.named(copy) == {number: METHODS}

    page = extract_pages(copy, tmp_path / "page.pdf", [1])
    reprinted = REWRITES["Ghostscript"](page, tmp_path / "reprinted.pdf")
    assert library.named(reprinted) == {number: ("spacing", "grid")}
