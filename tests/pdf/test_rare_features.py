"""Parts of PDF that few masters use, and that marking must not trip over."""

import pikepdf
import pymupdf
import pytest
from pikepdf import Dictionary, Name

from sipmark.errors import RefusedError
from sipmark.formats import METHODS
from sipmark.pdf.open.cipher import StreamCipher
from tests.support import looks
from tests.support.rewrites import REWRITES, extract_pages
from tests.support.traps import add_page, build, text


def painted(**state):
    def fill(pdf):
        page = add_page(pdf, "1 1 0 rg 0 0 612 300 re f /S gs 0 0 1 rg 50 200 500 500 re f")
        page.Resources.ExtGState = Dictionary(S=Dictionary(**state))

    return fill


@pytest.mark.parametrize("mode", ["/Overlay", "/Difference", "/Screen"])
def test_marks_do_not_become_the_backdrop_of_a_blend(mode, library, tmp_path, programs):
    master = build(tmp_path / "slide.pdf", painted(BM=Name(mode)), force_version="1.7")
    number, copy = library.mark(master)

    assert looks.differences(master, copy)[0] <= 4
    assert library.named(REWRITES["Ghostscript"](copy, tmp_path / "x.pdf")) == {number: ("grid",)}


def test_a_page_that_overprints_gets_no_transparency(library, tmp_path):
    _, copy = library.mark(build(tmp_path / "ad.pdf", painted(op=True), force_version="1.7"))

    with pikepdf.open(copy) as pdf:
        assert list(pdf.pages[0].Resources.ExtGState.keys()) == ["/S"]


def test_a_hidden_layer_is_not_taken_for_the_pages_text(library, tmp_path):
    def fill(pdf):
        answers = pdf.make_indirect(Dictionary(Type=Name.OCG, Name="Answers"))
        pdf.Root.OCProperties = Dictionary(OCGs=[answers], D=Dictionary(OFF=[answers]))
        page = add_page(pdf, f"/OC /A BDC /P BMC EMC {text(2)} EMC {text(1)}")
        page.Resources.Properties = Dictionary(A=answers)

    number, copy = library.mark(build(tmp_path / "workbook.pdf", fill))

    assert len(library.layout(library.copy(number).master).words) == 36 * 11
    assert library.named(copy) == {number: METHODS}


def test_a_picture_of_a_hidden_layer_gets_no_advice_that_cannot_help(library, tmp_path):
    def fill(pdf):
        layer = pdf.make_indirect(Dictionary(Type=Name.OCG, Name="Answers"))
        pdf.Root.OCProperties = Dictionary(OCGs=[layer], D=Dictionary(OFF=[layer], Order=[layer]))
        add_page(pdf, text(1))
        add_page(pdf, f"/OC /A BDC {text(2)} EMC").Resources.Properties = Dictionary(A=layer)

    _, copy = library.mark(build(tmp_path / "workbook.pdf", fill))
    with pymupdf.open(copy) as document:
        document.set_layer_ui_config(0)
        assert document[1].get_text()
        document[1].get_pixmap().save(tmp_path / "answers.png")
    verdict = library.trace(tmp_path / "answers.png")

    assert not verdict.matches
    assert "--source" not in verdict.reason


@pytest.mark.parametrize("number", [b"3.%b", b"%b.5"], ids=["precise", "large"])
def test_a_number_of_endless_digits_is_rounded(number, library, tmp_path):
    def fill(pdf):
        listed = pikepdf.Object.parse(b"[%b]" % (number % (b"1" * 100_000)))
        add_page(pdf, text(1)).Resources.Odd = listed

    issued, copy = library.mark(build(tmp_path / "master.pdf", fill))

    assert library.named(copy) == {issued: METHODS}


def test_both_halves_of_a_split_spread_carry_gaps(library, tmp_path, programs):
    def fill(pdf):
        spread = pdf.make_stream(f"{text(1)} 1 0 0 1 612 0 cm {text(2)}".encode())
        for left in (0, 612):
            add_page(pdf, spread, MediaBox=[left, 0, left + 612, 792])

    number, copy = library.mark(build(tmp_path / "spread.pdf", fill), methods=("spacing",))
    right = extract_pages(copy, tmp_path / "right.pdf", [1])

    assert library.named(REWRITES["Ghostscript"](right, tmp_path / "x.pdf")) == {
        number: ("spacing",)
    }


def test_a_font_that_was_lost_costs_only_its_own_text(library, tmp_path):
    def fill(pdf):
        add_page(pdf, text(1))
        add_page(pdf, text(2), font=Dictionary(Subtype=Name.Type0, DescendantFonts=[None]))

    number, copy = library.mark(build(tmp_path / "master.pdf", fill))

    assert library.named(copy) == {number: METHODS}


def test_a_portfolio_is_refused(library, tmp_path):
    def fill(pdf):
        add_page(pdf, text(1))
        pdf.Root.Collection = Dictionary()

    with pytest.raises(RefusedError, match="portfolio"):
        library.mark(build(tmp_path / "portfolio.pdf", fill))


def test_rc4_behind_a_crypt_filter_stays_rc4(library, tmp_path):
    lock = pikepdf.Encryption("owner", "", R=3, aes=False, metadata=False)
    master = build(tmp_path / "master.pdf", lambda pdf: add_page(pdf, text(1)), encryption=lock)
    filters = b"/V 4 /R 4 /CF << /StdCF << /CFM /V2 >> >> /StmF /StdCF /StrF /StdCF"
    master.write_bytes(master.read_bytes().replace(b"/R 3 ", b"").replace(b"/V 2", filters))
    number, copy = library.mark(master)

    assert library.named(copy) == {number: METHODS}
    with pikepdf.open(copy, password="owner") as pdf:
        assert StreamCipher.of(pdf).method == "rc4"


def test_rc4_takes_a_key_of_any_length(monkeypatch):
    monkeypatch.setattr(StreamCipher, "_key", lambda self, number: b"Secret")

    sealed = StreamCipher("rc4").seal(1, b"Attack at dawn")

    assert sealed.hex() == "45a01f645fc35b383552544b9bf5"
