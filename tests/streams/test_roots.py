"""Other services' paths stay within SIPMARK_ROOTS."""

import shutil
from contextlib import closing

import pytest

from sipmark.errors import SipmarkError
from sipmark_scheduler.streams.requests import Roots
from tests.support.batches import files_below
from tests.support.commands import Sipmark
from tests.support.streams import Streams


def test_no_path_leads_out(tmp_path, redis, book):
    root, outside = tmp_path / "root", tmp_path / "root-2"
    for folder in (root / "out" / "linked-file", outside):
        folder.mkdir(parents=True)
    inside, secret = shutil.copy(book, root), shutil.copy(book, outside)
    links = {
        "door": outside,
        "link.pdf": secret,
        "loop": root / "loop",
        "alias.pdf": inside,
        "out/linked-folder": outside,
        "out/dangling": outside / "new",
        "out/linked-file/book.pdf": outside / "new.pdf",
    }
    for name, target in links.items():
        (root / name).symlink_to(target)
    (tmp_path / "way-in").symlink_to(root)
    sources = [
        *(secret, f"{root}/../root-2/book.pdf", f"{root}/door/book.pdf", f"{root}/link.pdf"),
        *(f"{root}/door/../books/book.pdf", f"{root}/loop/../door/book.pdf", "book.pdf", "~/a", ""),
        *(f"file://{root}/%2e%2e/root-2/book.pdf", f"file://{root}%2f..%2froot-2/book.pdf"),
        *(f"file://{secret}#{inside}", f"file://localhost{inside}", f"file://{root}/a%00.pdf"),
        *(f"simplecache::file://{secret}", f"zip://a::{inside}", f"/{secret}", f"{root}/home/keys"),
    ]
    outs = [outside, root / "door", root / "door/new", root / "new/../../root-2", root / "home"]
    recipients = ["linked-folder", "dangling", "linked-file"]

    with closing(Sipmark(tmp_path, roots=str(tmp_path / "way-in"), home=root / "home")) as command:
        streams = Streams(command.system, redis)
        for at, source in enumerate(sources):
            streams.add(f"embed {at}", source=source, out=root / "out")
            streams.add(f"extract {at}", "extract", source=source)
        for out in outs:
            streams.add(f"out {out}", source=inside, out=out)
        for recipient in recipients:
            streams.add(recipient, source=inside, out=root / "out", recipient=recipient)
        streams.add("alias", source=f"file://{root}/alias.pdf", out=f"{root}/a/../b/")
        streams.add("dots", source=inside, out=root / "out", recipient="../../root-2")
        *refused, alias, dots = streams.serve()

    assert [answer for answer in refused if set(answer) != {"key", "status", "reason"}] == []
    assert [a["status"] for a in refused] == ["refused"] * (2 * len(sources) + 5 + 3)
    assert (alias["status"], alias["output"]) == ("marked", f"{root}/b/alias.pdf")
    assert dots["output"] in files_below(root / "out")
    assert [path.name for path in outside.iterdir()] == ["book.pdf"]


@pytest.mark.parametrize(
    "place",
    [
        *("s3://shop/books-2/a.pdf", "s3://shop/a.pdf", "s3://shop-2/books/a.pdf", "s3://"),
        *("s3://shop/books/../a.pdf", "s3://shop/books//a.pdf", "s3://shop/books/..\\a.pdf"),
        *("s3://shop/books/a.pdf?versionId=1", "s3://shop/books/a::s3://x/y", "s3://shop/books/*"),
        *("S3://shop/books/a.pdf", "s3://shop/books/..", "/shop/books/a.pdf"),
    ],
)
def test_no_url_leads_out(tmp_path, place):
    with closing(Sipmark(tmp_path, roots="s3://shop/books/")) as command:
        roots = Roots(command.system)
    assert roots.file("s3://shop/books/ä b/a.pdf") == "s3://shop/books/ä b/a.pdf"
    assert roots.folder("s3://shop/books/") == "s3://shop/books"
    for check in (roots.file, roots.folder):
        with pytest.raises(SipmarkError):
            check(place)


def test_with_no_roots_nothing_is_open(sipmark, book):
    with pytest.raises(SipmarkError, match="Set SIPMARK_ROOTS"):
        Roots(sipmark.system).file(str(book))
