"""Trace found files, put the ledger's names to the verdict, and write its report and evidence."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from sipmark.app.catalogue import LedgerCatalogue, LedgerHistory
from sipmark.errors import RefusedError
from sipmark.ledger import copies, titles
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.titles import TitleName
from sipmark.records import Json, LeadRecord, MatchRecord, Status, TitleRecord
from sipmark.storage import places
from sipmark.tracing.verdict import Match, Verdict

_REPORT_LABELS = {
    "number": "Number",
    "recipient": "Recipient",
    "identifier": "Identifier",
    "columns": "From the list",
    "stamp": "Stamp (not sealed)",
    "source": "Source",
    "marked_at": "Marked at",
    "methods": "Methods",
    "master": "Master's SHA-256",
    "sha256": "Copy's SHA-256",
    "key_id": "Key",
    "format_version": "Mark format",
}


class CaseHeading(NamedTuple):
    """What a takedown notice needs of a case."""

    number: int
    found_at: str | None


@dataclass(frozen=True)
class TraceResult:
    """A verdict with names added. It is small enough to pass between processes."""

    status: Status
    reason: str | None = None
    matches: tuple[MatchRecord, ...] = ()
    titles: tuple[TitleRecord, ...] = ()
    leads: tuple[LeadRecord, ...] = ()
    pages: int = 0
    pages_examined: int = 0
    unread: tuple[str, ...] = ()  # the names of the files and members that were not read
    files: Mapping[str, "TraceResult"] = field(default_factory=dict)  # each one's own part of it
    report: str | None = None  # as HTML
    has_evidence: bool = False  # the archive was written
    evidence_fault: str | None = None  # why not, though a copy is named
    case: CaseHeading | None = None  # as the report and the archive give it


def findings_json(result: TraceResult) -> Json:
    """The fields of a trace's row, after its file, status and reason."""
    return {
        "matches": [_json(match) | {"methods": list(match.methods)} for match in result.matches],
        "titles": [_json(title) | {"found_as": title.found_as.value} for title in result.titles],
        "leads": list(map(_json, result.leads)),
        "pages": result.pages,
        "pages_examined": result.pages_examined,
        "unread": list(result.unread),
    }


def _json(found: MatchRecord | TitleRecord | LeadRecord) -> Json:
    return asdict(found) | {"pages": list(found.pages)}


def extract(
    catalogue: LedgerCatalogue,
    files: Sequence[str],
    *,
    masters: Collection[str] | None = None,
    passwords: tuple[str, ...] = (),
    report: bool = False,
    evidence: Path | None = None,
    render_seconds: float = math.inf,
    case_for: Callable[[TraceResult], CaseHeading | None] | None = None,
) -> TraceResult:
    """Weigh the files at these places as one leak. If it names a copy, write `evidence` too.

    `case_for` is shown the verdict. If it gives no case, no report or evidence is made.
    """
    # The PDF and picture libraries are slow to load, and only a tracing process needs them.
    from sipmark.tracing.pipeline import trace

    with ExitStack() as downloads:
        try:
            paths = [downloads.enter_context(places.local_file(file)) for file in files]
        except OSError as error:
            cause = f"Cannot read {error.filename}: {error.strerror}"
            return TraceResult(Status.ERROR, f"{cause}. Check the path and its permissions.")
        verdict = trace(
            paths, catalogue, masters=masters, passwords=passwords, render_seconds=render_seconds,
            history=LedgerHistory(catalogue),
        )  # fmt: skip
        with catalogue.ledger.read() as db:
            records = {match.number: copies.issued(db, match.number) for match in verdict.matches}
            shown = [each.master for each in verdict.titles]
            names = titles.names(db, [*shown, *(match.master for match in verdict.matches)])
        result, html, fault = _with_names(verdict, records, names), None, None
        case = case_for(result) if case_for else None
        if case_for and not case:
            report, evidence = False, None
        archive = evidence if verdict.matches else None
        if report or archive:
            from sipmark.tracing.report import evidence_report

            labelled = {number: _labelled(record) for number, record in records.items()}
            options = _options(masters, passwords, render_seconds)
            html = evidence_report(
                paths, verdict, catalogue, labelled, passwords, options, names, case
            )
        if archive and html:
            from sipmark.app.evidence_archive import write_evidence

            try:
                write_evidence(archive, catalogue, paths, verdict, html, passwords)
            except RefusedError as error:
                fault = str(error)
    by_file = {
        file: _with_names(verdict.files[path], records, names)
        for file, path in zip(files, paths, strict=True)
    }
    return replace(
        result,
        case=case,
        report=html if report else None,
        files=by_file,
        has_evidence=bool(archive and not fault),
        evidence_fault=fault,
    )


def _with_names(
    verdict: Verdict, records: Mapping[int, CopyRecord], names: Mapping[str, TitleName]
) -> TraceResult:
    return TraceResult(
        Status(verdict.status),
        verdict.reason,
        tuple(_named_match(match, records[match.number], verdict) for match in verdict.matches),
        tuple(
            TitleRecord(
                *names[each.master], each.master, verdict.numbers(each.places), each.found_as
            )
            for each in verdict.titles
        ),
        tuple(
            LeadRecord(lead.number, lead.reason, verdict.numbers(lead.places))
            for lead in verdict.leads
        ),
        len(verdict.pages),
        verdict.pages_examined,
        tuple(each.name for each in verdict.unread),
    )


def _named_match(match: Match, record: CopyRecord, verdict: Verdict) -> MatchRecord:
    return MatchRecord(
        number=match.number,
        recipient=record.recipient,
        source=record.source,
        identifier=record.identifier,
        columns=record.columns,
        methods=match.methods,
        false_match=float(match.false_match),
        pages=verdict.numbers(match.counted),
        transferable=match.transferable,
    )


def _labelled(record: CopyRecord) -> dict[str, str]:
    columns = "; ".join(f"{heading}: {value}" for heading, value in record.columns.items())
    shown = record.as_json() | {"methods": ", ".join(record.methods), "columns": columns}
    # The report is handed to others, who need not know the server's folders.
    shown["source"] = places.name(record.source)
    return {label: str(shown[name]) for name, label in _REPORT_LABELS.items() if shown[name]}


def _options(
    masters: Collection[str] | None, passwords: Sequence[str], render_seconds: float
) -> dict[str, str]:
    searched = "all" if masters is None else ", ".join(master[:12] for master in sorted(masters))
    budget = f"{render_seconds:g} s" if math.isfinite(render_seconds) else "no limit"
    return {
        "Masters searched": searched,
        "Time for pictures": budget,
        "Passwords": "given" if passwords else "none",
    }
