"""What sipmark is timed beside: visible stamps, and a plain re-save, on two processes.

python -m benchmarks.peers stamp|overlay|resave OUT FILE...
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def stamp(source: Path, target: Path) -> None:
    import pymupdf

    with pymupdf.open(source) as document:
        for page in document:
            page.insert_text((36, 20), f"Licensed to reader-{target.stem}", fontsize=8)
        document.save(target)


def overlay(source: Path, target: Path) -> None:
    import pikepdf

    with pikepdf.open(source) as pdf:
        font = pikepdf.Dictionary(Subtype=pikepdf.Name.Type1, BaseFont=pikepdf.Name.Helvetica)
        label = pdf.make_stream(
            f"BT /F 8 Tf 0 2 Td (Licensed to reader-{target.stem}) Tj ET".encode(),
            Type=pikepdf.Name.XObject,
            Subtype=pikepdf.Name.Form,
            BBox=[0, 0, 200, 12],
            Resources=pikepdf.Dictionary(Font=pikepdf.Dictionary(F=font)),
        )
        for page in pdf.pages:
            page.add_overlay(label, pikepdf.Rectangle(36, 10, 236, 22))
        pdf.save(target)


def resave(source: Path, target: Path) -> None:
    import pikepdf

    with pikepdf.open(source) as pdf:
        pdf.save(target)


if __name__ == "__main__":
    work, out, *files = sys.argv[1:]
    Path(out).mkdir(exist_ok=True)
    targets = [Path(out, f"{index}.pdf") for index in range(len(files))]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(globals()[work], map(Path, files), targets))
