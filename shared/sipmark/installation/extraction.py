"""Trace found files, and put the ledger's names to the verdict."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from sipmark.installation.catalogue import LedgerCatalogue
from sipmark.jobs.contracts import Json, Status
from sipmark.ledger.provenance import copies
from sipmark.storage import places


@dataclass(frozen=True)
class Extraction:
    status: Status
    reason: str | None = None
    matches: tuple[Json, ...] = ()
    report: str | None = None  # the evidence, as HTML


def extract(
    catalogue: LedgerCatalogue,
    files: Sequence[str],
    *,
    masters: Collection[str] | None = None,
    passwords: tuple[str, ...] = (),
    report: bool = False,
) -> Extraction:
    """Weigh the files at these places as one leak."""
    from sipmark.tracing.trace import trace

    with ExitStack() as downloads:
        try:
            paths = [downloads.enter_context(places.local_file(file)) for file in files]
        except OSError as error:
            cause = f"Cannot read {error.filename}: {error.strerror}"
            return Extraction(Status.ERROR, f"{cause}. Check the path and its permissions.")
        verdict = trace(paths, catalogue, masters=masters, passwords=passwords)
        with catalogue.ledger.read() as db:
            records = {m.number: copies.by_number(db, m.number) or {} for m in verdict.matches}
        html = None
        if report:
            from sipmark.tracing.report import evidence_report

            labelled = {number: _labelled(record) for number, record in records.items()}
            html = evidence_report(paths, verdict, catalogue, labelled, passwords=passwords)
    matches = tuple(
        {
            "number": match.number,
            **{name: records[match.number][name] for name in ("recipient", "source", "identifier")},
            "methods": list(match.methods),
            "false_match": float(match.false_match),
            "pages": [int(page) for page in match.pages],
        }
        for match in verdict.matches
    )
    return Extraction(Status(verdict.status), verdict.reason, matches, html)


_LABELS = {
    "number": "Number",
    "recipient": "Recipient",
    "identifier": "Identifier",
    "title": "Title",
    "source": "Source",
    "output": "Written to",
    "marked_at": "Marked at",
    "methods": "Methods",
    "master": "Master's SHA-256",
    "sha256": "Copy's SHA-256",
    "key_id": "Key",
    "format_version": "Mark format",
}


def _labelled(record: Json) -> dict[str, str]:
    shown = record | {"methods": ", ".join(record["methods"])}
    return {label: str(shown[name]) for name, label in _LABELS.items() if shown[name]}
