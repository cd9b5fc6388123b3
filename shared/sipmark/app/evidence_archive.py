"""Making the evidence archive of a verdict, from the ledger's records."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.sealing import record_tree
from sipmark.errors import RefusedError
from sipmark.evidence.archive import InvalidEvidenceError
from sipmark.evidence.case import NamedCopy, write_case
from sipmark.evidence.checkpoints import inclusion_proof
from sipmark.evidence.verifying import verify
from sipmark.ledger import copies, seals
from sipmark.storage import disk, places
from sipmark.tracing.verdict import Verdict


def write_evidence(
    target: Path,
    catalogue: LedgerCatalogue,
    files: Sequence[Path],
    verdict: Verdict,
    report: str,
    passwords: Sequence[str],
) -> None:
    """Write the archive and check it as a stranger would. Raises RefusedError if it is not kept."""
    named = list(_named_copies(catalogue, verdict))
    try:
        folders = disk.make_folder(target.parent)
        with disk.draft_in(target.parent) as draft:
            write_case(draft, list(dict.fromkeys(files)), named, report, catalogue, passwords)
            verify(draft, passwords=passwords)
            disk.sync([draft])
            draft.replace(target)
        disk.sync(folders)
    except InvalidEvidenceError as error:
        cause = f"The evidence archive was not kept, as it fails its own check: {error.cause}"
        raise RefusedError(cause, "More pages, or a sharper picture, would help.") from error
    except OSError as error:
        cause = f"Cannot write the evidence archive: {error.strerror or error}"
        raise RefusedError(cause, "Check the folder and its free space.") from error


def _named_copies(catalogue: LedgerCatalogue, verdict: Verdict) -> Iterator[NamedCopy]:
    tree, keys = record_tree(catalogue.ledger), {key.id: key for key in catalogue.keys()}  # noqa: SIM118
    for match in verdict.matches:
        copy = catalogue.copy(match.number)
        if copy is None or copy.fault:
            raise RefusedError(f"The record of copy {match.number} changed during the trace")
        with catalogue.ledger.read() as db:
            sealed, record = seals.of_copy(db, copy.number), copies.issued(db, copy.number)
            position = seals.position(db, sealed.seal_id)
            sizes = [*seals.checkpoints(db), tree.size]
        proofs = {
            n: inclusion_proof(tree, position, n) for n in sizes if position <= n <= tree.size
        }
        title = record.title or places.name(record.source)
        counted = {(page.file, page.page) for page in match.counted}
        pages = [
            page
            for page in verdict.pages
            if page.place in counted or any(shown.master == copy.master for shown in page.shows)
        ]
        yield NamedCopy(
            match, pages, copy, keys[copy.key_id], sealed.issue, sealed.seal, title, proofs
        )
