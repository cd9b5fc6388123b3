"""No heading gets a copy, and no two people share one unnoticed."""

import pytest

from sipmark.errors import UsageError
from sipmark_scheduler.lists import ColumnNeededError, Recipient, read_list

A, B, C = (f"{letter}@example.org" for letter in "abc")


def read(text, name="list.txt", column=None):
    return read_list(text.encode(), name, column)


def names(*arguments, **options):
    return [person.name for person in read(*arguments, **options).recipients]


@pytest.mark.parametrize("name", ["list.txt", "list.csv"])
@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Customer Email", [A, B]),
        ("Reviewer", ["Anna"]),
        ("Nom", ["Anna"]),
        ("Empfänger", ["Anna"]),
        ("Empfa\u0308nger", ["Anna"]),
        ("E-Mail-Adresse", [A]),
        ("Correo electrónico", [A]),
        ("Получатель", ["Анна"]),
        ("氏名", ["山田"]),
        ("Name of school", ["Hill School"]),
        ("subscriber_id", ["s1"]),
        ("Rezensentinnen", ["Anna"]),
        ("Compradoras", ["Ana"]),
        ("Beta readers", ["Anna"]),
        ("Mailing list", [A]),
        ("Library", ["City Library"]),
        ("Column1", ["Anna"]),
        ("Second wave:", ["Anna"]),
        ("Tölvupóstur", [A, B]),
        ("Matrikelnummer", ["1041", "1042"]),
    ],
)
def test_a_heading_is_asked_about_and_either_answer_works(name, heading, values):
    text = "\n".join([heading, *values])
    with pytest.raises(ColumnNeededError, match=r"row 1: .* looks like a heading.*--column") as ask:
        read(text, name)
    assert names(text, name, *ask.value.headings) == values
    assert names(f"recipient\n{text}", name)[1:] == values


def test_a_heading_below_a_title_is_noticed():
    with pytest.raises(ColumnNeededError, match="row 2: 'Name' looks like a heading"):
        read("Spring mailing\nName\nAnna")


@pytest.mark.parametrize(
    "values",
    [
        ["reader-1", "reader-2", "name-3"],
        ["Reviewer 1", "Reviewer 2"],
        ["author", "editor", "reviewer"],
        ["City Library", "Anna", A],
        ["Anna", A],
        ["Anna Guest", "Ben"],
        ["Hill School", "Anna"],
        ["Martin", "Lena"],
        ["name@example.org", "email@example.org"],
        ["Lee, Anna", "Kim, Ben, Jr."],
        ["Lee, Anna"],
        [f"Anna Lee <{A}>", f"{B} <{B}>"],
        ["Nam", "Minh"],
    ],
)
def test_names_are_not_taken_for_headings(values):
    assert names("\n".join(values)) == values


@pytest.mark.parametrize("name", ["list.txt", "list.csv"])
@pytest.mark.parametrize("between", [", ", ",", "; ", " ", "\t", ",\n"])
def test_a_line_of_addresses_is_a_recipient_each(name, between):
    found = read(between.join([A, B, C]), name)
    assert [person.name for person in found.recipients] == [A, B, C]
    assert "\n" in between or "3 addresses" in found.remarks[0]


def test_a_mail_programs_line_keeps_its_names():
    assert names(f'"Lee, Anna" <{A}>; Ben <{B}>') == [f'"Lee, Anna" <{A}>', f"Ben <{B}>"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (f"{A}\n{B}, {C}", "row 2: .* has 2 addresses"),
        (f"recipient\n{A} / {B}", "row 2: .* has 2 addresses"),
        ("Anna, Ben, Carla", "row 1: .* may be several people"),
    ],
)
def test_several_people_in_one_cell_stop_the_list(text, complaint):
    with pytest.raises(UsageError, match=complaint):
        read(text)


@pytest.mark.parametrize(("name", "between"), [("a.csv", ","), ("a.txt", ";"), ("Pasted", "\t")])
def test_a_column_can_be_chosen_and_the_others_are_kept(name, between):
    text = f"Name,Email,Outlet,Order no.\nAnna,{A},Gazette,7\nBen,{B},,".replace(",", between)
    with pytest.raises(ColumnNeededError, match="--column") as ask:
        read(text, name)
    assert ask.value.headings == ["Name", "Email", "Outlet", "Order no."]
    found = read(text, name, "name")
    assert (found.column, found.identifier_column) == ("Name", "Order no.")
    assert found.recipients == [
        Recipient("Anna", "7", {"Email": A, "Outlet": "Gazette"}),
        Recipient("Ben", None, {"Email": B}),
    ]
    with pytest.raises(ColumnNeededError, match=r"heading 'Nmae'.*'Name"):
        read(text, name, "Nmae")


def test_nothing_in_another_column_stops_a_list():
    found = read('recipient,Address,,Address,order\nAnna,"1 Hill\nTown",x,y,#N/A', "a.csv")
    columns = {"Address": "1 Hill Town", "column 3": "x", "Address column 4": "y"}
    assert found.recipients == [Recipient("Anna", None, columns)]


def test_people_of_one_name_are_told_apart():
    found = read(f"recipient,Email,Sent\nAnna,{A},May\nAnna,{B},May\nAnna,{A},June\nBen,{C},")
    people = [(one.name, one.columns["Email"], one.has_namesake) for one in found.recipients]
    assert people == [("Anna", A, True), ("Anna", B, True), ("Ben", C, False)]
    apart, together = found.remarks
    assert "copy of their own: rows 2 and 3" in apart
    assert "get one copy" in together and "rows 2 and 4" in together


def test_a_repeated_name_gets_a_remark_unless_it_is_surely_one_person():
    [remark] = read(f"{A}\nAnna Lee\n{A}\nAnna Lee").remarks
    assert remark.endswith("even if they are different people: rows 2 and 4.")


def test_a_fraction_with_an_exponent_has_lost_nothing():
    found = read("recipient,Price\nAnna,1.250000E+01", "a.csv")
    assert (found.recipients[0].columns, found.remarks) == ({"Price": "1.250000E+01"}, [])
