"""Copies of PDF/A-1b masters, judged by Apache PDFBox Preflight. PDF/A-1 allows the least."""

import os
import re
import subprocess
from pathlib import Path

import pikepdf
import pytest

from sipmark import paper
from tests.support.library import Library
from tests.support.pdfs import prose_pdf
from tests.support.programs import require
from tests.support.stamps import stamped

# From Debian's libpdfbox2-java, libactivation-java and libjaxb-api-java.
JARS = [
    f"/usr/share/java/{name}.jar"
    for name in (
        *("pdfbox2", "preflight", "xmpbox", "fontbox2"),
        *("commons-logging", "javax.activation", "jaxb-api"),
    )
]


def judged(files, folder):
    """The validator's complaints about each file. It judges a folder's worth in one start."""
    folder.mkdir()
    for name, file in files.items():
        (folder / f"{name}.pdf").write_bytes(file.read_bytes())
    validator = "org.apache.pdfbox.preflight.Validator_A1b"
    command = ["java", f"-Duser.home={folder}", "-cp", ":".join(JARS), validator, "batch", folder]
    said = subprocess.run(command, capture_output=True, text=True, timeout=300).stdout
    verdicts = re.findall(r"The file (\w+)\.pdf is .*\n((?:\d.*\n)*)", said)
    return {name: complaints.splitlines() for name, complaints in verdicts}


def archival_master(folder, with_intent):
    """A page of prose, and a slide whose background makes its grid go on top."""
    source, master = prose_pdf(folder / "source.pdf", pages=1), folder / "master.pdf"
    with pikepdf.open(source, allow_overwriting_input=True) as pdf:
        slide = b"1 g 0 0 612 792 re f 0.5 g 60 600 300 90 re f"
        pdf.add_blank_page().Contents = pdf.make_stream(slide)
        pdf.save(source)
    options = "-q -dPDFA=1 -sDEVICE=pdfwrite -sColorConversionStrategy=UseDeviceIndependentColor"
    subprocess.run(["gs", *options.split(), "-o", master, source], check=True)
    with pikepdf.open(master, allow_overwriting_input=True) as pdf:
        del pdf.docinfo["/CreationDate"], pdf.docinfo["/ModDate"]  # Preflight disputes their zone
        if with_intent:
            profile = next(o for o in pdf.objects if isinstance(o, pikepdf.Stream) and "/N" in o)
            intent = pikepdf.Dictionary(
                Type=pikepdf.Name.OutputIntent,
                S=pikepdf.Name.GTS_PDFA1,
                OutputConditionIdentifier="Custom",
                DestOutputProfile=profile,
            )
            pdf.Root.OutputIntents = [intent]
        pdf.save(master)
    return master


@pytest.mark.parametrize("with_intent", [True, False])
def test_copies_of_a_pdfa_master_are_pdfa(tmp_path, with_intent):
    require("gs")
    require("java")
    if missing := [jar for jar in JARS if not Path(jar).exists()]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{missing[0]} is not installed")
    master = archival_master(tmp_path, with_intent)
    _, with_stamp, issued = stamped(Library(tmp_path / "library"), master, "Zoë 山田 محمد")
    files = {"master": master, "issued": issued, "stamped": with_stamp}
    for method in ("spacing", "grid", "graph"):
        files[method] = tmp_path / f"{method}.pdf"
        paper.embed(master, files[method], 4, method)
    with pikepdf.open(master) as pdf:  # to show that the validator is awake
        pdf.pages[0].Resources.ExtGState = {"/G": {"/BM": pikepdf.Name.Multiply}}
        pdf.save(blended := tmp_path / "blended.pdf")

    complaints = judged(files | {"blended": blended}, tmp_path / "judged")
    assert "Transparency error" in complaints.pop("blended")[0]
    assert complaints == {name: [] for name in files}
