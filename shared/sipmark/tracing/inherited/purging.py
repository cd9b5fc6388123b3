"""What must be noted of a master before it is purged.

A trace finds the masters that share a found page through the index. A purged one is no longer
there, though its copies are still about, and may carry a mark that it inherited. So each page of
another master that it shows is recorded first. A trace then finds it unreadable, and gives a lead.
"""

from collections.abc import Collection, Iterator, Sequence

from sipmark.fingerprints.phrases import unbroken
from sipmark.pdf.words import Words
from sipmark.tracing.catalogue import Catalogue, History, IndexView, MasterPage
from sipmark.tracing.inherited.search import search_master
from sipmark.tracing.locate.by_phrases import locate
from sipmark.tracing.locate.passages import locate_passages


def record_shared_pages(
    master: str,
    editions: Collection[str],
    catalogue: Catalogue,
    history: History,
    passwords: Sequence[str],
    deadline: float,
) -> bool:
    """False if some pages could not be searched. The `editions` are purged with it."""
    # They would fit best, and so hide the masters that stay.
    others = IndexView(catalogue, set(editions) - {master}).as_catalogue()
    if not search_master(master, others, history, passwords, deadline):
        return False
    found = {
        (index, shown)
        for layout in catalogue.layouts(master).values()
        for index in range(len(layout))
        for shown in _with_words(layout.page(index).words, catalogue, {master, *editions})
    }
    history.keep_search(master, None, found)
    return True


def _with_words(words: Words, catalogue: Catalogue, hidden: set[str]) -> Iterator[MasterPage]:
    """Every master's, and not only the best: each round hides those that were found."""
    words = unbroken(words)[0]
    while True:
        index = IndexView(catalogue, hidden).as_catalogue()
        pages = locate(words, index, None)
        found = {each.master_page for each in (*pages, *locate_passages(words, index, None, pages))}
        yield from found
        if not (more := {shown.master for shown in found} - hidden):
            return
        hidden = hidden | more
