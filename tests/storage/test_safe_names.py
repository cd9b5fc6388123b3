import unicodedata
from pathlib import PurePosixPath, PureWindowsPath

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sipmark.storage.safe_names import collision_key, recipient_folder, safe_part

HOSTILE = [
    *["", ".", "..", "...", " ", "../up", "/etc/passwd", "a/b", "a\\b", "a_b", "C:", "C:\\x"],
    *["nul", "NUL", "con.pdf", "com1", "lpt¹.txt", "aux .pdf", "dot.", "dot", "space ", ".\u200c."],
    *["a\x00b", "a\nb", "a\u202efdp.exe", "\udcff.pdf", "x" * 300, "x" * 301, "語" * 200 + ".pdf"],
]
ALIKE = [
    *["reader", "Reader", "READER", "ｒｅａｄｅｒ", "rea\u200cder", "re\u0301ader", "r\u00e9ader"],
    *["straße", "strasse", "STRASSE", "ılık", "ilik", "οδος", "οδοσ", "k", "\u212a"],
]


def assert_safe(part):
    assert PurePosixPath(part).parts == PureWindowsPath(part).parts == (part,)
    assert part[-1] not in ". "
    assert part.split(".")[0].strip().upper() not in {"NUL", "CON", "AUX", "COM1", "LPT¹"}
    assert not set(part) & set('<>:"|?*\u202e') and min(part) >= " "
    assert len(part.encode()) <= 200


@pytest.mark.parametrize(
    "name", ["reader-1", "007", "c-77@example.org", "читатель", "読者", "독자"]
)
def test_a_plain_recipient_is_the_name_of_the_folder(name):
    assert recipient_folder(name) == name


def test_other_recipients_stay_readable_and_their_folders_never_move():
    assert recipient_folder("City Library") == "City Library~ay4yfxxqnfbc"
    assert recipient_folder("../sales/2") == "_sales_2~umwdhgnz2da7"


def test_no_two_recipients_share_a_folder(tmp_path):
    names = [*HOSTILE, *ALIKE, recipient_folder("Reader"), recipient_folder("a/b")]
    folders = [recipient_folder(name) for name in names]
    for folder in folders:
        assert_safe(folder)
        (tmp_path / folder).mkdir()
    for compare in (str.upper, str.casefold, collision_key):
        assert len({compare(unicodedata.normalize("NFD", f)) for f in folders}) == len(names)


@pytest.mark.parametrize(
    "name",
    ["Book (2nd ed.).PDF", "Re\u0301sume\u0301.pdf", "کتاب\u200cها.pdf", "a~1.pdf", ".a.pdf"],
)
def test_an_ordinary_file_name_is_kept(name):
    assert safe_part(name) == name


@pytest.mark.parametrize("name", ["con.pdf", "a: b?.pdf", "語" * 200 + ".pdf", "\udcff.pdf"])
def test_a_mended_file_name_keeps_its_suffix(name):
    assert safe_part(name) != name
    assert safe_part(name).endswith(".pdf")


def test_mended_file_names_stay_apart():
    parts = [safe_part(name) for name in HOSTILE]
    for part in parts:
        assert_safe(part)
    assert len(set(map(collision_key, parts))) == len(HOSTILE)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text(st.characters() | st.sampled_from("./\\ ~")))
@example("nul" + " " * 300 + "x")
def test_any_name_becomes_one_safe_part(name):
    assert_safe(recipient_folder(name))
    assert_safe(safe_part(name))
    assert safe_part(safe_part(name)) == safe_part(name)
