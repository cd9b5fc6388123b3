"""What marks in page images cost: time beside Pillow, growth, and memory by number of pages.

    python -m benchmarks.images [PDF...]

With no files, it builds a title of each kind. Times are of the processor, for one page.
"""

import io
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import pikepdf
import pymupdf
from PIL import Image

from sipmark.codec.key import Key
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.pdf.images import samples
from tests.support import image_pages as made
from tests.support.traps import build

PAGES, COPIES, LONG_TITLES = 4, 3, (10, 60)
KEY, POLICY = Key(bytes(range(32))), MarkPolicy()
KINDS = {
    "JPEG artwork": lambda seed: made.jpeg(made.artwork(seed, (1275, 1650))),
    "JPEG text": lambda seed: made.jpeg(made.printed(seed)),
    "Flate artwork": lambda seed: made.flate(made.artwork(seed, (1275, 1650))),
    "Flate text": lambda seed: made.flate(made.printed(seed)),
    "CCITT text": lambda seed: made.fax(made.bilevel(made.printed(seed, dpi=300))),
    "JBIG2 text": lambda seed: made.jbig2(made.bilevel(made.printed(seed, dpi=300))),
}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def title(path: Path, kind: str, pages: int) -> Path:
    images = [KINDS[kind](seed) for seed in range(PAGES)]
    build(path, lambda pdf: [made.add_image_page(pdf, images[n % PAGES]) for n in range(pages)])
    return path


def recode(file: bytes) -> None:
    picture = Image.open(io.BytesIO(file))
    picture.load()
    options = {"JPEG": {"quality": "keep"}, "TIFF": {"compression": "group4"}}
    picture.save(io.BytesIO(), picture.format, **options.get(picture.format or "", {}))


def pillow_seconds(master: Path) -> float:
    """To decode and encode each image once. Pillow has no JBIG2, so Group 4 stands in for that."""
    total = 0.0
    with pikepdf.open(master) as pdf, pymupdf.open(master) as view:
        for number in {n for page in view for image in page.get_images() for n in image[:2] if n}:
            image, file = pdf.get_object(number, 0), io.BytesIO()
            assert isinstance(image, pikepdf.Stream)
            if samples.coding(image) in (samples.JPEG, samples.JPEG_2000):
                file.write(samples.coded_bytes(image))
            elif samples.is_bilevel(image):
                bits = samples.master_bits(image, view)
                Image.fromarray(bits).save(file, "TIFF", compression="group4")
            else:
                Image.fromarray(samples.levels(image).squeeze()).save(file, "PNG")
            total += seconds(recode, file.getvalue())
    return total


def report_costs(name: str, master: Path, scratch: Path) -> None:
    stencil_file, copy = scratch / "stencil", scratch / "copy.pdf"
    first = seconds(prepare, master, stencil_file, POLICY)
    with Stencil.open(stencil_file, POLICY) as stencil:
        further = min(seconds(stencil.write_copy, KEY, n + 1, copy) for n in range(COPIES))
    pillow, size = pillow_seconds(master), master.stat().st_size
    with pymupdf.open(master) as document:
        per_page = 1000 / document.page_count
    print(
        f"{name[:30]:30}{first * per_page:9.0f}{further * per_page:9.1f}{pillow * per_page:9.1f}"
        f"{further / pillow:7.2f}{copy.stat().st_size / size:8.2f}"
        f"{stencil_file.stat().st_size / size:9.1f}",
        flush=True,
    )


def peak_megabytes(master: Path, stencil_file: Path) -> float:
    """Of a process that prepares the master and makes one copy."""
    prepare(master, stencil_file, POLICY)
    with Stencil.open(stencil_file, POLICY) as stencil:
        stencil.write_copy(KEY, 1, stencil_file.with_suffix(".pdf"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def report_memory(kind: str, scratch: Path) -> None:
    # A process that is forked from this one would start with its peak.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as apart:
        for pages in LONG_TITLES:
            master = title(scratch / "long.pdf", kind, pages)
            peak = apart.submit(peak_megabytes, master, scratch / "stencil").result()
            size = master.stat().st_size / 2**20
            print(
                f"{kind}, {pages} pages, {size:.0f} MB: at most {peak:.0f} MB of memory", flush=True
            )


def main(files: list[Path]) -> None:
    print(f"{'ms a page':30}  prepare     copy   Pillow  ratio  growth  stencil")
    with TemporaryDirectory() as folder:
        scratch = Path(folder)
        for file in files:
            report_costs(file.stem, file, scratch)
        if not files:
            for kind in KINDS:
                report_costs(kind, title(scratch / "title.pdf", kind, PAGES), scratch)
            for kind in ("JPEG artwork", "CCITT text"):
                report_memory(kind, scratch)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])
