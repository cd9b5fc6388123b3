"""The content-stream reader against qpdf's parser, and on arbitrary junk."""

import os
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pikepdf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sipmark.formats import FORMAT_1, FORMAT_2
from sipmark.pdf.content import reader
from sipmark.pdf.content import tokens as lexer
from sipmark.pdf.content.tokens import decode
from sipmark.survey.text import survey_text
from tests.support.traps import TRAPS, add_page, lines

# FUZZ_EXAMPLES=50000 makes this a long fuzzing run, on new inputs each time.
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))
fuzzing = settings(
    max_examples=EXAMPLES or 150, derandomize=not EXAMPLES, deadline=None, database=None
)


def joined(parts, **sizes):
    return st.lists(parts, **sizes).map(b"".join)


in_string = st.sampled_from(
    [
        b"a",
        b" ",
        b"7",
        b"%",
        b"<",
        b">",
        b"]",
        b"BI ",
        b"\xff",
        b"\\(",
        b"\\)",
        b"\\\\",
        b"\\n",
        b"\\1",
        b"\\12",
        b"\\123",
        b"\\777",
        b"\\\n",
        b"\\\r\n",
        b"\\q",
        b"()",
        b"(b(c))",
    ]
)
literals = joined(in_string).map(b"(%b)".__mod__)
hexes = joined(st.sampled_from([b"0", b"4", b"a", b"F", b" ", b"\n"])).map(b"<%b>".__mod__)
numbers = st.from_regex(rb"[+-]?([0-9]{1,7}|[0-9]{0,5}\.[0-9]{1,9}|[0-9]{1,3}\.)", fullmatch=True)
others = st.sampled_from([b"/Name ", b"<</A<</B/C>>>>", b"<<>>", b"% ( <\n", b"\0", b"\r\n"])
operands = joined(literals | hexes | numbers.map(b" %b ".__mod__) | others)


@fuzzing
@given(operands)
def test_strings_and_numbers_are_read_as_qpdf_reads_them(content):
    with pikepdf.new() as pdf:
        ((expected, _),) = pikepdf.parse_content_stream(pdf.make_stream(content + b" op"))
        strings = [bytes(item) for item in expected if isinstance(item, pikepdf.String)]
        values = [float(item) for item in expected if isinstance(item, int | Decimal)]
    tokens = lexer.tokenize(content)
    data, _, lengths = decode(tokens, np.isin(tokens.kind, (lexer.LITERAL, lexer.HEX)).nonzero()[0])
    is_number = tokens.kind == lexer.NUMBER

    assert [part.tobytes() for part in np.split(data, lengths.cumsum())[:-1]] == strings
    assert tokens.values(is_number)[is_number].tolist() == pytest.approx(values)


WORDS = [line[:34].encode() for line in lines(0, 3)]
instructions = st.sampled_from(
    [
        b"(%b)Tj" % WORDS[0],
        b"(%b)'" % WORDS[1],
        b'1 .1(%b)"' % WORDS[2],
        b"[]TJ",
        b"()Tj",
        b"[(%b)-280<%b>]TJ" % (WORDS[0], WORDS[1].hex().encode()),
        b"(one (of the) last two)Tj",
        b"T*",
        b"0 -14 Td",
        b"5 -14 TD",
        b"0 1 -1 0 300 99 Tm",
        b"-9 Ts",
        b"-80 Tz",
        b"2 Tw",
        b"q",
        b"Q",
        b"ET BT",
        b"/F1 0 Tf",
        b"/F9 9 Tf",
        b"/F1 -7 Tf",
        b"0 0 0 0 0 0 cm",
    ]
)
junk = st.sampled_from(
    [
        b"(",
        b")",
        b"[",
        b"]",
        b"<",
        b">",
        b"\\",
        b"%",
        b"BI",
        b"ID",
        b"EI",
        b"Tj",
        b"TJ",
        b'"',
        b"Tm",
        b"Tf",
        b"Do",
        b"/",
        b"/#",
        b"-",
        b"1.2.3",
        b"9" * 400,
        b"/W 99 /H 99",
    ]
) | st.binary(max_size=4)


each_format = pytest.mark.parametrize(
    "rules", [FORMAT_1.survey_rules, FORMAT_2.survey_rules], ids=["1", "2"]
)


def surveyed(pdf, parts, rules):
    add_page(pdf, pdf.make_stream(b"BT /F1 9 Tf 14 TL 40 700 Td " + b" ".join(parts)))
    return survey_text(pdf, 1000, rules)


def shown_text(stream):
    found = []
    for operands, _ in pikepdf.parse_content_stream(stream, "Tj TJ ' \""):
        items = operands[-1] if isinstance(operands[-1], pikepdf.Array) else operands
        found += [bytes(item) for item in items if isinstance(item, pikepdf.String)]
    return b"".join(found)


@each_format
@fuzzing
@given(st.lists(instructions, max_size=30))
def test_slots_change_neither_the_text_nor_where_it_stands(rules, parts):
    with pikepdf.new() as pdf:
        before = surveyed(pdf, parts, rules)
        for slotted in before.streams:
            text = shown_text(slotted.stream)
            slotted.stream.write(bytes(slotted.content()))
            assert shown_text(slotted.stream) == text
        after = survey_text(pdf, 1000, rules)

    assert after.layout.words.start == pytest.approx(before.layout.words.start, abs=1e-3)


@each_format
@fuzzing
@given(st.lists(instructions | junk, max_size=30))
@pytest.mark.filterwarnings("error")
def test_junk_gives_slots_only_where_there_are_digits(rules, parts):
    with pikepdf.new() as pdf:
        found = surveyed(pdf, parts, rules)

    assert np.isfinite(found.layout.words.start).all()
    for slotted in found.streams:
        still = np.zeros(found.layout.gap_count + 1)
        assert slotted.filled(still) == slotted.content()


def assert_same_page_by_page(pdf):
    together = survey_text(pdf, 1000, FORMAT_2.survey_rules)
    singly = survey_text(pdf, 1000, replace(FORMAT_2.survey_rules, batch_bytes=0))

    assert together.layout.has_gaps_of(singly.layout)
    assert np.allclose(together.layout.words.start, singly.layout.words.start, atol=1e-3)
    assert together.open_saves == singly.open_saves
    assert together.shown_gaps.tolist() == singly.shown_gaps.tolist()
    assert {each.stream.objgen: each.content() for each in together.streams} == {
        each.stream.objgen: each.content() for each in singly.streams
    }


@fuzzing
@given(st.lists(st.lists(instructions | junk, max_size=8), min_size=2, max_size=3))
def test_nothing_on_a_page_reaches_the_next_one_of_its_batch(pages):
    with pikepdf.new() as pdf:
        for parts in pages:
            start = b"BT /F1 9 Tf 14 TL 40 700 Td (%b)Tj T* " % WORDS[0]
            add_page(pdf, pdf.make_stream(start + b" ".join(parts)))
        assert_same_page_by_page(pdf)


@pytest.mark.parametrize("form_bytes", [0, 1 << 20])
def test_pages_of_all_kinds_can_share_a_batch(form_bytes, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_FORM_BYTES_AT_ONCE", form_bytes)
    with pikepdf.new() as pdf:
        for kind, fill in TRAPS.items():
            if kind != "inherited resources":
                fill(pdf)
        assert_same_page_by_page(pdf)
