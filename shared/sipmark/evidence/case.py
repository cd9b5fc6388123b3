"""What evidence says, and putting it into an archive. docs/evidence.md lists the members."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sipmark.codec.key import Key
from sipmark.errors import UnavailableError
from sipmark.evidence import archive
from sipmark.evidence.disclosure import disclose
from sipmark.evidence.master_pages import only_pages, only_words_of
from sipmark.evidence.seals import Issue, Json, Seal
from sipmark.storage.safe_names import safe_part
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.verdict import Match, PageVerdict


@dataclass(frozen=True)
class NamedCopy:
    """A match, with what the ledger has on its copy."""

    match: Match
    pages: Sequence[PageVerdict]  # all that show its master, as a choice of them could flatter it
    copy: IssuedCopy
    key: Key
    issue: Issue
    seal: Seal
    title: str
    proofs: Mapping[int, Json]  # that the record is in the checkpoint of each length

    @property
    def master_pages(self) -> set[int]:
        shown = (each for page in self.pages for each in page.shows)
        own = {each.page for each in shown if each.master == self.copy.master}
        return own | {page.master_page for page in self.match.counted}


def write_case(
    target: Path,
    files: Sequence[Path],
    named: Sequence[NamedCopy],
    report: str,
    catalogue: Catalogue,
    passwords: Sequence[str],
) -> None:
    found = {file: f"found/{at}/{safe_part(file.name)}" for at, file in enumerate(files, 1)}
    with archive.writing(target) as case:
        case.add("report.html", report.encode(errors="replace"))
        for file, name in found.items():
            case.add_file(name, file)
        for each in named:
            copy, folder = each.copy, f"copies/{each.copy.number}"
            layout = catalogue.layouts(copy.master)[copy.format]
            shown = each.master_pages
            case.add(f"{folder}/record.json", _record(each))
            case.add(f"{folder}/marks.json", {"draws": disclose(each.key, copy, layout)})
            case.add(f"{folder}/layout.npz", only_words_of(layout, shown).to_bytes())
            # A master that is locked or lost is left out. Live text is measured by its layout.
            with suppress(UnavailableError):
                if pages := only_pages(catalogue.master_file(copy.master), shown, passwords):
                    case.add(f"{folder}/master.pdf", pages)
        claims = [_claim(each, found, catalogue) for each in named]
        case.sign(named[0].key, {"found": list(found.values()), "matches": claims})


def _record(named: NamedCopy) -> Json:
    seal = named.seal
    return {
        "record": seal.record.decode(),
        "signature": seal.signature.hex(),
        "salt": seal.salt and seal.salt.hex(),
        "person": named.issue.person,
        "checkpoint_proofs": {str(size): proof for size, proof in named.proofs.items()},
    }


def _claim(named: NamedCopy, found: Mapping[Path, str], catalogue: Catalogue) -> Json:
    match, copy = named.match, named.copy
    return {
        "number": match.number,
        "title": named.title,
        "methods": list(copy.methods),
        "copies": len(catalogue.numbers(copy.master, copy.format)[copy.key_id]),
        "false_match": float(match.false_match),
        "files": list(dict.fromkeys(found[page.file] for page in match.counted)),
        "master_pages": sorted(page + 1 for page in named.master_pages),
        "found_pages": {
            name: [page.place.page + 1 for page in named.pages if page.place.file == file]
            for file, name in found.items()
        },
    }
