"""Masters that qpdf reads only in part. A copy has all that MuPDF finds in them, or is not made."""

import re
import zlib

import pikepdf
import pymupdf
import pytest
from pikepdf import Dictionary, Name

from sipmark import paper
from sipmark.errors import RefusedError
from sipmark.formats import FORMAT_1, METHODS
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.pdf.write.rewriting import rewrite
from sipmark.pdf.write.saving import save_alike
from tests.support.features import furnished
from tests.support.traps import add_page, build, text

REPAIRED = "The master is damaged, and was repaired for its copies."


def stream(content, entries=""):
    return f"<<{entries}/Length {len(content)}>>\nstream\n{content}\nendstream"


def by_hand(path, more=None, *, catalog="", page="", resources="", drawn="", trailer="/Root 1 0 R"):
    """A page of text, written object by object, as no library would number or spell them so."""
    objects = {
        1: f"<</Type/Catalog/Pages 2 0 R{catalog}>>",
        2: "<</Type/Pages/Kids[3 0 R]/Count 1>>",
        3: f"<</Type/Page/Parent 2 0 R/MediaBox[0 0 612 792]/Contents 4 0 R{page}"
        f"/Resources<</Font<</F1 5 0 R>>{resources}>>>>",
        4: stream(text(1) + drawn),
        5: "<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
    } | (more or {})
    body, table = "%PDF-1.7\n", "xref\n0 1\n0000000000 65535 f \n"
    for number, written in objects.items():
        table += f"{number} 1\n{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{written}\nendobj\n"
    ending = f"trailer\n<</Size {max(objects) + 1}{trailer}>>\nstartxref\n{len(body)}\n%%EOF\n"
    path.write_bytes((body + table + ending).encode("latin-1"))
    return path


def edited(path, pattern, replacement):
    changed, count = re.subn(pattern, replacement, path.read_bytes(), flags=re.S)
    assert count
    path.write_bytes(changed)
    return path


def with_figure(path, number=90_000):
    figure = stream(
        "1 0 0 rg 40 40 99 99 re f BT /F1 9 Tf 40 20 Td (The caption of the red figure) Tj ET",
        "/Subtype/Form/BBox[0 0 400 400]",
    )
    return by_hand(path, {number: figure}, resources=f"/XObject<</X {number} 0 R>>", drawn="/X Do")


def has_figure(document):
    return any(path["fill"] == (1, 0, 0) for path in document[0].get_drawings())


def tags_in_a_lost_object_stream(path):
    packed = stream("7 0 <</Type/StructTreeRoot/K[]>>", "/Type/ObjStm/N 1/First 4")
    by_hand(path, {6: packed}, catalog="/StructTreeRoot 7 0 R")
    return edited(path, rb"startxref\n\d+", b"startxref\n20")


def repeated_destinations(path):
    listed = "".join(f"/d{index % 30}[3 0 R/Fit]" for index in range(90))
    return by_hand(path, {6: f"<<{listed}>>"}, catalog="/Dests 6 0 R")


def page_for_tree(path):
    return by_hand(path, {1: "<</Type/Catalog/Pages 3 0 R>>"})


def has_text(document):
    return len(document[0].get_text().split()) == 36 * 11


MENDED = {
    "a figure with a high number": (with_figure, has_figure, None),
    "a catalog with a high number": (
        lambda path: by_hand(
            path, {1: "null", 90_000: "<</Type/Catalog/Pages 2 0 R>>"}, trailer="/Root 90000 0 R"
        ),
        has_text,
        None,
    ),
    "a layer with a high number": (
        lambda path: by_hand(
            path,
            {90_000: "<</Type/OCG/Name(Notes)>>"},
            catalog="/OCProperties<</OCGs[90000 0 R]/D<</Order[90000 0 R]>>>>",
        ),
        lambda document: [each["text"] for each in document.layer_ui_configs()] == ["Notes"],
        None,
    ),
    "a reference of the wrong generation": (
        lambda path: edited(with_figure(path, 6), rb"/X 6 0 R", b"/X 6 1 R"),
        has_figure,
        REPAIRED,
    ),
    "tags that only MuPDF's repair finds": (
        tags_in_a_lost_object_stream,
        lambda document: document.xref_get_key(-1, "Root/StructTreeRoot/Type")[0] == "name",
        REPAIRED,
    ),
    "destinations that repeat": (
        repeated_destinations,
        lambda document: len(document.resolve_names()) == 30,
        REPAIRED,
    ),
    "a page in place of the tree": (page_for_tree, has_text, REPAIRED),
    "a page and no tree": (
        lambda path: edited(page_for_tree(path), rb"/Parent 2 0 R", b" " * 13),
        has_text,
        REPAIRED,
    ),
    "no cross-references": (
        lambda path: edited(by_hand(path), rb"\nxref.*trailer", b"\ntrailer"),
        has_text,
        REPAIRED,
    ),
    "nothing amiss": (by_hand, has_text, None),
}


def remarks(master, folder, **options):
    policy = MarkPolicy(**options)
    prepare(master, folder / "stencil", policy)
    with Stencil.open(folder / "stencil", policy) as stencil:
        return stencil.remarks


@pytest.mark.parametrize("kind", MENDED)
def test_is_marked_whole(kind, library, tmp_path):
    make, is_whole, remark = MENDED[kind]
    number, copy = library.mark(master := make(tmp_path / "master.pdf"))

    with pymupdf.open(copy) as document:
        assert is_whole(document)
    assert library.named(copy) == {number: METHODS}
    assert remarks(master, tmp_path) == remark


LINK = "<</Subtype/Link/Rect[0 0 9 9]/Dest[3 0 R/Fit]/Border[0 0 0]>>"
ODDITIES = {
    "a link listed twice": ({6: LINK, 7: LINK}, {"page": "/Annots[6 0 R 6 0 R null 7 7 0 R]"}),
    "a destination in the page tree": (
        {2: "<</Type/Pages/Kids[3 0 R]/Count 1/Resources<</ProcSet[/PDF]>>>>"},
        {"catalog": "/OpenAction[2 0 R/Fit]"},
    ),
    "resources of the wrong kind": ({}, {"resources": "/XObject[<</A 1>>]/Properties[5 0 R]"}),
    "names that are no text": (
        {},
        {"resources": "/XObject<</#ff#fe1 4 0 R>>", "page": "/#e91 5 0 R"},
    ),
    "an empty stream": ({6: stream("~>", "/Filter/ASCII85Decode")}, {"page": "/Thumb 6 0 R"}),
    "a reference to an object stream": (
        {6: stream("7 0 <</A 1>>", "/Type/ObjStm/N 1/First 4")},
        {"catalog": "/Lang 6 0 R"},
    ),
    "an unused object with a high number": ({90_000: "<</A 1>>"}, {}),
}


@pytest.mark.parametrize("kind", ODDITIES)
def test_what_a_rewrite_tidies_is_no_loss(kind, library, tmp_path):
    more, entries = ODDITIES[kind]
    number, copy = library.mark(by_hand(tmp_path / "master.pdf", more, **entries))

    assert library.named(copy) == {number: METHODS}


def with_a_hole(path):
    """Zeros from the middle of one page's content to the middle of the next."""
    build(path, lambda pdf: [add_page(pdf, text(n)) for n in range(4)], compress_streams=False)
    whole = path.read_bytes()
    *_, begin, end = (found.start() + 900 for found in re.finditer(rb"BT /F1", whole))
    end = whole.index(b"endobj", end) + len(b"endobj")
    path.write_bytes(whole[:begin] + bytes(end - begin) + whole[end:])
    return path


def test_a_master_that_has_lost_bytes_is_refused(library, tmp_path):
    master = with_a_hole(tmp_path / "master.pdf")

    with pytest.raises(RefusedError, match=r"would lose .*text"):
        library.mark(master)
    with pytest.raises(RefusedError, match=r"would lose .*text"):
        paper.embed(master, tmp_path / "plain.pdf", 5, "graph")


@pytest.mark.parametrize(("missing", "remark"), [(2, None), (4, None), (12, REPAIRED)])
def test_a_stream_that_lacks_only_its_checksum_is_not_damaged(missing, remark, tmp_path):
    packed = zlib.compress((text(1) + " " * 99).encode())[:-missing].decode("latin-1")
    master = by_hand(tmp_path / "master.pdf", {4: stream(packed, "/Filter/FlateDecode")})
    target = tmp_path / "rewritten.pdf"

    def write(original):
        original.pdf.pages[0].Contents.read_bytes()
        original.pdf.save(target)

    assert rewrite(master, target, [], write).remarks == ([remark] if remark else [])


def test_the_plain_mode_keeps_what_qpdf_would_drop(tmp_path):
    paper.embed(with_figure(tmp_path / "master.pdf"), tmp_path / "plain.pdf", 5, "graph")

    with pymupdf.open(tmp_path / "plain.pdf") as document:
        assert has_figure(document)


def test_a_remake_of_format_1_keeps_what_its_first_copies_lost(library, tmp_path):
    _, copy = library.mark(with_figure(tmp_path / "master.pdf"), format=FORMAT_1)

    with pymupdf.open(copy) as document:
        assert has_figure(document)


def test_a_content_stream_may_have_entries_of_its_own(library, tmp_path):
    def fill(pdf):
        page = add_page(pdf, text(1))
        noted = pdf.make_stream(b"q Q", Note=pdf.make_stream(b"kept"))
        page.Contents = pikepdf.Array([page.Contents, noted])

    def drop_note(original):
        del original.pdf.pages[0].Contents[1].Note
        save_alike(original.pdf, tmp_path / "written.pdf")

    master = build(tmp_path / "master.pdf", fill)
    with pikepdf.open(library.mark(master)[1]) as copy:
        assert copy.pages[0].Contents[-1].Note.read_bytes() == b"kept"
    with pytest.raises(RefusedError, match="page content"):
        rewrite(master, tmp_path / "written.pdf", (), drop_note)


def test_a_mended_master_stays_encrypted_and_linearized(library, tmp_path):
    def fill(pdf):
        page = add_page(pdf, text(1))
        listed = {f"/d{index}{side}": [page, Name.Fit] for index in range(20) for side in "ab"}
        pdf.Root.Dests = pdf.make_indirect(Dictionary(listed))

    lock = pikepdf.Encryption("owner", "user")
    master = build(tmp_path / "master.pdf", fill, encryption=lock, linearize=True)
    _, copy = library.mark(edited(master, rb"(/d\d+)b \[", rb"\1a ["), passwords=("user",))

    with pikepdf.open(copy, password="owner") as pdf:
        assert (len(pdf.Root.Dests), pdf.encryption.R, pdf.is_linearized) == (20, 6, True)


@pytest.mark.parametrize(
    ("part", "drop"),
    [
        ("a page", lambda pdf: pdf.pages.remove(p=2)),
        ("attachments", lambda pdf: pdf.attachments.clear()),
        ("bookmarks", lambda pdf: delattr(pdf.Root.Outlines.First, "Dest")),
        ("fonts", lambda pdf: delattr(pdf.pages[0].Resources.Font, "F1")),
        ("form fields", lambda pdf: delattr(pdf.Root, "AcroForm")),
        ("links", lambda pdf: pdf.pages[0].Annots.__delitem__(0)),
        ("metadata", lambda pdf: pdf.Root.Metadata.write(b"")),
        ("tags", lambda pdf: delattr(pdf.Root.StructTreeRoot, "K")),
        ("text", lambda pdf: pdf.pages[1].Contents.write(b"q Q")),
    ],
)
def test_a_writer_that_drops_something_is_caught(part, drop, tmp_path):
    master, target = build(tmp_path / "master.pdf", furnished), tmp_path / "written.pdf"

    def write(original):
        drop(original.pdf)
        save_alike(original.pdf, target)

    with pytest.raises(RefusedError, match=f"would lose .*{part}"):
        rewrite(master, target, (), write)


def test_a_file_whose_attachments_alone_are_encrypted_is_refused_as_that(library, tmp_path):
    long, short = "ab" * 48, "ab" * 32
    lock = (
        "<</Filter/Standard/V 5/R 6/Length 256/P -4/StmF/Identity/StrF/Identity/EFF/StdCF"
        f"/CF<</StdCF<</CFM/AESV3/Length 32/AuthEvent/EFOpen>>>>/O<{long}>/U<{long}>"
        f"/OE<{short}>/UE<{short}>/Perms<{short[:32]}>>>"
    )
    trailer = "/Root 1 0 R/Encrypt 6 0 R/ID[<ab><ab>]"

    with pytest.raises(RefusedError, match="encrypted only in part"):
        library.mark(by_hand(tmp_path / "master.pdf", {6: lock}, trailer=trailer))


@pytest.mark.parametrize(
    ("flag", "rendering", "refused"),
    [("/NeedsRendering true", "", True), ("", "required", True), ("", "forbidden", False)],
)
def test_a_dynamic_xfa_form_is_refused(flag, rendering, refused, library, tmp_path):
    master = by_hand(
        tmp_path / "form.pdf",
        {6: stream(f"<config><dynamicRender>{rendering}</dynamicRender></config>")},
        catalog=f"/AcroForm<</Fields[]/XFA[(config)6 0 R]>>{flag}",
    )

    if refused:
        with pytest.raises(RefusedError, match="dynamic XFA"):
            library.mark(master)
    else:
        assert library.mark(master)[1].exists()
