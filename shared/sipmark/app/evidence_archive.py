"""Making the evidence archive of a verdict, from the ledger's records."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from tempfile import gettempdir

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sealing import record_tree
from sipmark.errors import RefusedError
from sipmark.evidence.archive import InvalidEvidenceError
from sipmark.evidence.case import LoggedEntry, NamedCopy, telling_pages, write_case
from sipmark.evidence.checkpoints import inclusion_proof
from sipmark.evidence.layouts import layout_digest
from sipmark.evidence.log import Entry, Says
from sipmark.evidence.remeasuring import UnprovenError
from sipmark.evidence.verifying import verify
from sipmark.ledger import copies, seals
from sipmark.records import Json
from sipmark.scratch import scratch_folder
from sipmark.storage import disk, places
from sipmark.survey.layout import Layout
from sipmark.tracing.verdict import Match, PagePlace, Verdict


def write_evidence(
    target: Path,
    catalogue: LedgerCatalogue,
    files: Sequence[Path],
    verdict: Verdict,
    report: str,
    passwords: Sequence[str],
) -> None:
    """Write the archive and check it as a stranger would. Raises RefusedError if it is not kept."""
    named, files = list(_named_copies(catalogue, verdict)), list(dict.fromkeys(files))
    with catalogue.ledger.read() as db:
        keys = [_logged(entry) for _, entry in seals.statements(db, Says.KEY)]

    def attempt(draft: Path, page_counts: dict[int, int]) -> None:
        write_case(draft, files, named, page_counts, keys, report, catalogue, passwords)
        verify(draft, passwords=passwords)

    try:
        folders = disk.make_folder(target.parent)
        with scratch_folder(target.parent, noted_in=Path(gettempdir())) as scratch:
            draft = scratch / "case.zip"
            _with_fewest_pages(named, lambda page_counts: attempt(draft, page_counts))
            disk.sync([draft])
            draft.replace(target)
        disk.sync(folders)
    except InvalidEvidenceError as error:
        cause = f"The evidence archive was not kept, as it fails its own check: {error.cause}"
        raise RefusedError(cause, "More pages, or a sharper picture, would help.") from error
    except OSError as error:
        cause = f"Cannot write the evidence archive: {error.strerror or error}"
        raise RefusedError(cause, "Check the folder and its free space.") from error


def _with_fewest_pages(
    named: Sequence[NamedCopy], attempt: Callable[[dict[int, int]], None]
) -> None:
    """Start with one page for each copy, and double those of a copy that is not yet proven."""
    most = {each.copy.number: len(each.pages) for each in named}
    counts = dict.fromkeys(most, 1)
    while True:
        try:
            return attempt(counts)
        except UnprovenError as error:
            if counts[error.number] >= most[error.number]:
                raise
            counts[error.number] *= 2


def _named_copies(catalogue: LedgerCatalogue, verdict: Verdict) -> Iterator[NamedCopy]:
    keys = {key.id: key for key in catalogue.keys()}  # noqa: SIM118
    with catalogue.ledger.read() as db:
        sizes = list(seals.checkpoints(db))
    tree = record_tree(catalogue.ledger)

    def proofs(record: bytes) -> dict[str, Json]:
        at = tree.position(record)
        lengths = (size for size in (*sizes, tree.size) if at <= size <= tree.size)
        return {str(size): inclusion_proof(tree, at, size) for size in lengths}

    for match in verdict.matches:
        copy = catalogue.copy(match.number)
        changed = RefusedError(f"The record of copy {match.number} changed during the trace")
        if copy is None or copy.fault:
            raise changed
        layout = catalogue.layouts(copy.master)[copy.format]
        digest = layout_digest(copy.master, copy.format.version, layout)
        with catalogue.ledger.read() as db:
            (issue, seal), record = seals.of_copy(db, copy.number), copies.issued(db, copy.number)
            stated = seals.sealed_layouts(db, seal.says.signer, digest)
        if seal.record not in tree:
            raise changed
        sealed = next((_logged(e, proofs(e.record)) for e in stated if e.record in tree), None)
        if seal.says.sealed_layout and not sealed:
            cause = f"The stored layout of copy {copy.number} is not the one that was sealed"
            raise RefusedError(cause, "Restore it from a backup.")
        title = record.title or places.name(record.source)
        pages, key = _pages_of(match, verdict, layout), keys[copy.key_id]
        yield NamedCopy(match, pages, copy, key, issue, seal, title, proofs(seal.record), sealed)


def _logged(entry: Entry, proofs: dict[str, Json] | None = None) -> LoggedEntry:
    return LoggedEntry(entry.record.decode(), entry.signature.hex(), proofs or {})


def _pages_of(match: Match, verdict: Verdict, layout: Layout) -> dict[PagePlace, set[int]]:
    pages = {place: set[int]() for place in telling_pages(match, layout)}
    for counted in match.counted:
        pages[PagePlace(counted.file, counted.page)].add(counted.master_page)
    for page in verdict.pages:
        if own := {shown.page for shown in page.shows if shown.master == match.master}:
            pages.setdefault(page.place, own)
    return pages
