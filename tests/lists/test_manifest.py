import openpyxl
import pytest

from sipmark.errors import UsageError
from sipmark_scheduler.lists import ManifestRow, read_manifest

HEADINGS = "source;recipient;number;methods\n"


def read(folder, text):
    (folder / "orders.csv").write_text(text, encoding="utf-8")
    return read_manifest(folder / "orders.csv").rows


def test_every_column_is_read(tmp_path):
    rows = read(
        tmp_path,
        "Orders\n\nISBN,Source,Note,Recipient,Number,Method\n"
        '0012,books\\a.pdf,rush,007,0042,"Graph, grid"\n'
        ",s3://shop/b.pdf,,,,\n"
        ",/srv/c.PDF,,reader-1,9007199254740991,\n"
        ",s3://shop/b.pdf,again,,,\n",
    )
    assert rows == [
        ManifestRow(
            4, str(tmp_path / "books/a.pdf"), "007", 42, ("grid", "graph"), "0012", {"Note": "rush"}
        ),
        ManifestRow(5, "s3://shop/b.pdf"),
        ManifestRow(6, "/srv/c.PDF", "reader-1", 2**53 - 1),
    ]


@pytest.mark.parametrize(
    "typed", ["1234567", "1234567.0", "1,234,567", "1.234.567", "1 234 567", "1.2345670E+06"]
)
def test_a_number_may_be_grouped(tmp_path, typed):
    assert read(tmp_path, f"{HEADINGS}a.pdf;r;{typed}")[0].number == 1234567


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a.pdf;reader-1", "no column has the heading 'source'"),
        ("source;reader\na.pdf;r", "row 1: no column has the heading 'recipient'"),
        ("source;recipient;number;Number\na.pdf;r", "row 1: the columns 'number' and 'Number'"),
        ("source;recipient;keep_images\na.pdf;r;maybe", "row 2: 'maybe' is neither yes nor no"),
        (HEADINGS + "a.pdf;a@example.org, b@example.org", "row 2: .* has 2 addresses"),
        ("", "the manifest is empty"),
        (HEADINGS, "no rows below"),
        (HEADINGS + ";r", "row 2: the source is empty"),
        (HEADINGS + "a.pdf;r;1.000", "row 2: '1.000' is not clearly a whole number"),
        (HEADINGS + "a.pdf;r;-4", "row 2: '-4' is not clearly"),
        (HEADINGS + "a.pdf;r;0", "row 2: the number 0 is out of range"),
        (HEADINGS + f"a.pdf;r;{2**53}", "row 2: .* out of range"),
        (HEADINGS + "a.pdf;r;;grids", "row 2: there is no method 'grids'"),
        (HEADINGS + "a.pdf;r;5\nb.pdf;r;5", "row 3: the number 5 is already in row 2"),
        (HEADINGS + "a.pdf;r;5\na.pdf;r;6", "row 3: row 2 has the same source and recipient"),
        (HEADINGS + "a.pdf;r;5\nTotal;;5", "row 3: 'Total' is not a PDF or folder"),
    ],
)
def test_what_is_unclear_is_refused_with_row_and_cause(tmp_path, text, complaint):
    with pytest.raises(UsageError, match=complaint):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("headings", "identifier", "columns"),
    [
        ("Order ID,Note", "1", {"Note": "2"}),
        ("order_number,Note", "1", {"Note": "2"}),
        ("isbn,order", "2", {"isbn": "1"}),
        ("isbn,doi", "1", {"doi": "2"}),
        ("Order ID,ISBN", "2", {"Order ID": "1"}),  # as release 0.1.0 recorded it
    ],
)
def test_every_reference_is_kept(tmp_path, headings, identifier, columns):
    [row] = read(tmp_path, f"source,recipient,{headings}\na.pdf,r,1,2")
    assert (row.identifier, row.columns) == (identifier, columns)


def test_a_title_that_is_ordered_twice_is_two_copies(tmp_path):
    rows = read(tmp_path, "source,recipient,order\na.pdf,r,1\na.pdf,r,2\na.pdf,r,2\nb.pdf,r,2")
    assert [(row.row, row.has_namesake) for row in rows] == [(2, True), (3, True), (5, False)]


def test_repeated_rows_and_rows_for_nobody_get_a_remark(tmp_path):
    assert len(read(tmp_path, "source,recipient\na.pdf,r\na.pdf,r\nb.pdf,")) == 2
    alike, nameless = read_manifest(tmp_path / "orders.csv").remarks
    assert alike.endswith("different orders: rows 2 and 3.")
    assert nameless.endswith("names nobody: row 4.")


def test_a_row_may_have_options_of_its_own(tmp_path):
    text = "source,recipient,Keep images,stamp,stamp_pages\na.pdf,r,Yes,For {recipient},first"
    [row] = read(tmp_path, text)
    assert (row.keep_images, row.stamp, row.stamp_pages) == (True, "For {recipient}", "first")
    assert row.columns == {}


def test_a_merged_cell_speaks_for_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["source", "recipient", "isbn"], ["a.pdf", "r", 9783161484100], ["b.pdf"]]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "orders.xlsx")
    assert read_manifest(tmp_path / "orders.xlsx").rows == [
        ManifestRow(2, str(tmp_path / "a.pdf"), "r", identifier="9783161484100"),
        ManifestRow(3, str(tmp_path / "b.pdf"), "r"),
    ]
