"""Lists of titles."""

import pytest

from sipmark.errors import UsageError
from sipmark_scheduler.lists import read_titles


def read(folder, text):
    (folder / "titles.csv").write_text(text)
    return read_titles(folder / "titles.csv")


def test_an_isbn_that_became_a_number_gets_its_digits_back(tmp_path):
    text = (
        "Title;Source;ISBN-13;ISBN-10\nA;a.pdf;;306406152\n;b.pdf;9,783,161,484,100.00;\nC;c.pdf;;"
    )
    listed = read(tmp_path, text)
    rows = [(row.identifier, row.title) for row in listed.rows]
    assert rows == [("0306406152", "A"), ("9783161484100", None), (None, "C")]
    assert "rows 2; 3" in listed.remarks[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("file,isbn\na.pdf,1", "heading 'source'"),
        ("source,code\na.pdf,1", "heading 'isbn'"),
        ("source,isbn\na.pdf,9.78031E+12", "row 2: a spreadsheet has rounded"),
        ("source,isbn\na.pdf,1\nTotal,", "row 3: 'Total' is not a PDF"),
    ],
)
def test_an_unclear_list_is_refused(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        read(tmp_path, text)
