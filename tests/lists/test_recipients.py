import datetime
from contextlib import suppress
from zipfile import ZIP_DEFLATED, ZipFile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sipmark.errors import UsageError
from sipmark_scheduler.lists import read_recipients

NAMES = ["Bücherei Süd", "007", "Café, Nîmes"]
LINES = "\n".join(NAMES)
TABLE = 'order,recipient\n1,Bücherei Süd\n2,007\n3,"Café, Nîmes"\n'


def read(folder, content, name="list.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return names_in(path)


def names_in(path):
    return [person.name for person in read_recipients(path).recipients]


def workbook(folder, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(folder / "list.xlsx")
    return folder / "list.xlsx"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.txt", LINES),
        ("list.txt", "\n Bu\u0308cherei\u00a0Süd \r\n\r\n007\r007\rCafé, Nîmes\u200b\n\x1a"),
        ("list.txt", f"```text\nRecipients:\n{LINES}\n```"),
        ("list.csv", f"recipient\n{LINES}"),
        ("list.csv", 'Bücherei Süd\n007\n"Café, Nîmes"'),
        ("list.CSV", TABLE),
        ("list.csv", TABLE + TABLE),
        ("list.csv", TABLE.replace("007", '="007"')),
        ("list.csv", "Recipients,\n\n" + TABLE.upper()[:15] + TABLE[15:]),
        ("list.csv", '"Orders, May";;\n;;\n;Recipient ;\n;Bücherei Süd;\n;007;\n;;\n;Café, Nîmes;'),
        ("list.csv", "sep=^\nx^recipient\n^Bücherei Süd\n^007\n^Café, Nîmes"),
        ("list.tsv", "recipient\tx\nBücherei Süd\t1\n007\nCafé, Nîmes\t\n"),
    ],
)
def test_the_layout_makes_no_difference(tmp_path, name, text):
    assert read(tmp_path, text, name) == NAMES


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_the_encoding_makes_no_difference(tmp_path, encoding):
    assert read(tmp_path, TABLE.encode(encoding)) == NAMES


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "names", [["上海图书馆", "王伟"], ["김민준", "서울도서관"], ["Иван", "Ольга"], ["Zoë"]]
)
def test_utf16_without_a_mark_is_read_in_any_script(tmp_path, names, encoding):
    assert read(tmp_path, "".join(f"{name}\n" for name in names).encode(encoding)) == names


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_stray_zero_byte_does_not_pass_for_utf16(tmp_path, encoding, ending):
    for padding in ("", "x"):
        raw = ending.join(["recipient", f"Zoë{padding}", "reader-1", "007", ""]).encode(encoding)
        for at in range(len(raw) + 1):
            with pytest.raises(UsageError, match="zero byte"):
                read(tmp_path, raw[:at] + b"\0" + raw[at:])


@pytest.mark.parametrize(
    ("code_page", "names"),
    [
        ("1250", ["Książnica Śląska", "Łódź"]),
        ("1250", ["Městská knihovna", "Třebíč"]),
        ("1251", ["Городская библиотека", "Школа №5"]),
        ("1253", ["Δημοτική Βιβλιοθήκη", "Σχολείο Άρτας"]),
        ("1254", ["İzmir Kütüphanesi", "Iğdır", "Eskişehir"]),
        ("932", ["さくら図書館"]),
        ("936", ["北京图书馆", "中央书店"]),
        ("949", ["서울 시립 도서관", "부산 해운대 책방"]),
        ("950", ["台北圖書館"]),
    ],
)
def test_a_code_page_is_recognised_and_reported(tmp_path, code_page, names):
    assert read(tmp_path, "\n".join(names).encode(f"cp{code_page}"), "list.txt") == names
    assert (
        f"Windows-{code_page}: row 1 is {names[0]!r}"
        in read_recipients(tmp_path / "list.txt").remarks[0]
    )


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "names no recipient"),
        ("recipient,order\n", "names no recipient"),
        ("a,1\nb,2", "row 1: there are several columns"),
        ("E-mail\na@example.org", "row 1: 'E-mail' looks like a heading"),
        ("recipient,Recipient\na,b", "row 1: the columns 'recipient' and 'Recipient'"),
        (TABLE + "4,\n", "row 5: the recipient is empty"),
        (TABLE + "4,Café, Oslo\n", "row 5: there are more cells than headings"),
        (TABLE + '4,"open\n5,next\n', "row 5: a quotation mark is never closed"),
        (TABLE + '4,"two\nlines"\n', "row 5: .* a line break"),
        ('recipient\n"two\nlines"', "row 2: a quotation mark is not closed on this line"),
        (TABLE + "4,9.78316E+12\n", "row 5: a spreadsheet has rounded"),
        (TABLE + "4,#N/A\n", "row 5: the cell has the spreadsheet error"),
        (TABLE + "6,Total\n", "row 5: 'Total' looks like a total"),
        (TABLE.encode() + b"4,S\xfcd", "row 5: the text changes its encoding"),
        ("a\nČech".encode("cp1250"), "row 2: .* may be 'Èech' or 'Čech'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"%PDF-1.7", "this is a PDF"),
        (b"PK\x03\x04 cut short", "not an XLSX workbook"),
    ],
)
def test_what_is_unclear_is_refused_with_row_and_cause(tmp_path, content, complaint):
    with pytest.raises(UsageError, match=complaint) as refusal:
        read(tmp_path, content)
    assert str(refusal.value).startswith(str(tmp_path / "list.csv"))
    assert refusal.value.remedy and "\n" not in str(refusal.value)


def test_a_missing_list_is_refused(tmp_path):
    with pytest.raises(UsageError, match="No such file"):
        read_recipients(tmp_path / "absent.txt")


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    def change(sheet):
        sheet["B5"].number_format = "000"
        sheet["XFD1048576"].number_format = "0.0"
        sheet.parent.create_sheet("Notes", 0).append(["sent in May"])

    day = datetime.date(2024, 5, 1)
    rows = [["Orders"], [], [None, "RECIPIENT", "day"], [None, NAMES[0], day], [None, 7], [1, 12.0]]
    assert names_in(workbook(tmp_path, rows, change)) == [NAMES[0], "007", "12"]


@pytest.mark.parametrize(
    ("value", "complaint"),
    [(datetime.date(2024, 3, 1), "a date"), ("=1+1", "no saved result"), (10**16, "rounded")],
)
def test_a_cell_that_the_spreadsheet_spoiled_is_refused(tmp_path, value, complaint):
    with pytest.raises(UsageError, match=f"row 2: .*{complaint}"):
        read_recipients(workbook(tmp_path, [["recipient"], [value]]))


def test_a_date_in_another_column_is_kept_and_a_lost_value_is_remarked_on(tmp_path):
    rows = [["recipient", "Sent", "Card"], ["a", datetime.date(2024, 3, 1), 10**16]]
    found = read_recipients(workbook(tmp_path, rows))
    assert found.recipients[0].columns == {"Sent": "2024-03-01"}
    assert "'Card' is not kept in row 2" in found.remarks[0]


def test_a_bold_first_cell_may_be_a_heading(tmp_path):
    def embolden(sheet):
        sheet["A1"].font = openpyxl.styles.Font(bold=True)

    with pytest.raises(UsageError, match="'Wave two' looks like a heading"):
        read_recipients(workbook(tmp_path, [["Wave two"], ["Anna"]], embolden))


def test_two_sheets_of_recipients_are_refused(tmp_path):
    path = workbook(tmp_path, [["recipient"], ["a"]], lambda s: s.parent.copy_worksheet(s))
    with pytest.raises(UsageError, match="'Sheet' and 'Sheet Copy'"):
        read_recipients(path)


PIECES = [
    b"recipient",
    b"sep=",
    b"a",
    b"\xff\xfe",
    "é".encode(),
    *map(bytes, zip(b',;"\n\r\t\0\xe9')),
]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(pieces=st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=12))
def test_any_bytes_give_names_or_a_complaint(tmp_path_factory, pieces):
    with suppress(UsageError):
        assert all(read(tmp_path_factory.getbasetemp(), b"".join(pieces)))


def with_xml(path, after_cells):
    """openpyxl itself could not save these."""
    with ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b"</sheetData>", after_cells.encode()))
    return path


@pytest.mark.parametrize(
    "xml",
    [
        '</sheetData><mergeCells><mergeCell ref="C1:XFD1048576"/></mergeCells>',
        '</sheetData><hyperlinks><hyperlink ref="C1:XFD1048576" location="A1"/></hyperlinks>',
    ],
    ids=["merge", "link"],
)
def test_a_range_to_the_edge_of_the_sheet_costs_nothing(tmp_path, xml):
    path = workbook(tmp_path, [["recipient"], *([name] for name in NAMES)])
    assert names_in(with_xml(path, xml)) == NAMES


def test_a_merged_cell_speaks_for_its_rows_and_hides_what_it_covers(tmp_path):
    path = workbook(tmp_path, [["recipient", "order"], ["Ann", 1], ["hidden", 2], ["hidden too"]])
    with_xml(path, '</sheetData><mergeCells><mergeCell ref="A2:A1048576"/></mergeCells>')
    assert set(names_in(path)) == {"Ann"}


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        ("".join(f'<row><c r="XFD{n}"><v>1</v></c></row>' for n in range(2, 500)), "empty cells"),
        (f"<row>{'<c/>' * 3_000_000}</row>", "unpacks to more than 9 MB"),
    ],
    ids=["wide", "packed"],
)
def test_a_small_workbook_that_would_fill_the_memory_is_refused(tmp_path, xml, cause):
    with pytest.raises(UsageError, match=cause):
        names_in(with_xml(workbook(tmp_path, [["recipient"]]), xml + "</sheetData>"))
