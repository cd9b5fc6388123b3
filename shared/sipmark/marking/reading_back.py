"""Reading each method back from an issued file, with no stencil and no trust in its writer."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.methods.method import CopyFile
from sipmark.pdf.open.viewing import expect_few_pages, view_pdf
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import IssuedCopy


def lacking_methods(
    file: Path,
    copy: IssuedCopy,
    key: Key,
    layout: Layout,
    master_file: Callable[[str], Path],
    passwords: Sequence[str] = (),
) -> list[str]:
    """Those of the copy's methods whose mark is not in the file, whatever it would prove."""
    with ExitStack() as opened:
        document = opened.enter_context(view_pdf(file, passwords, in_memory=True))
        expect_few_pages(document)
        master = cache(lambda: opened.enter_context(view_pdf(master_file(copy.master), passwords)))
        found = CopyFile(document, key, copy.number, copy.master, layout, master)
        return [name for name in copy.methods if not copy.format.methods[name].is_in(found)]
