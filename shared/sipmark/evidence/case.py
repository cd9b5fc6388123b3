"""What evidence says, and putting it into an archive. docs/evidence.md lists the members.

Of a master, an archive holds only the pages that were found, with all others blank.
"""

import io
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Self

import numpy as np
import pikepdf
import pymupdf

from sipmark.codec.key import Key
from sipmark.errors import RefusedError, UnavailableError
from sipmark.evidence import archive
from sipmark.evidence.disclosure import disclose
from sipmark.evidence.seals import Issue, Seal
from sipmark.pdf.open.viewing import view_pdf
from sipmark.records import Json
from sipmark.storage.safe_names import safe_part
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.verdict import Match, PageVerdict

# Of the catalog, what decides how a page looks.
_KEPT = {"/Type", "/Pages", "/OCProperties", "/OutputIntents"}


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


@dataclass(frozen=True)
class Claim:
    """What the manifest says of one named copy. The names are its keys, and pages count from 1."""

    number: int
    title: str
    methods: Sequence[str]
    copies: int  # among how many it was chosen
    false_match: float
    files: Sequence[str]  # the members that carry its mark
    master_pages: Sequence[int]
    found_pages: Mapping[str, Sequence[int]]  # by member, those that show its master

    @classmethod
    def from_json(cls, stated: Json) -> Self:
        claim = cls(*(stated[each.name] for each in fields(cls)))
        return replace(
            claim,
            number=int(claim.number),
            copies=int(claim.copies),
            false_match=float(claim.false_match),
        )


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
            case.add(f"{folder}/layout.npz", _only_words_of(layout, shown).to_bytes())
            # A master that is locked or lost is left out. Live text is measured by its layout.
            with suppress(UnavailableError):
                if pages := _only_pages(catalogue.master_file(copy.master), shown, passwords):
                    case.add(f"{folder}/master.pdf", pages)
        claims = [asdict(_claim(each, found, catalogue)) for each in named]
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


def _claim(named: NamedCopy, found: Mapping[Path, str], catalogue: Catalogue) -> Claim:
    match, copy = named.match, named.copy
    return Claim(
        number=match.number,
        title=named.title,
        methods=copy.methods,
        copies=len(catalogue.numbers(copy.master, copy.format)[copy.key_id]),
        false_match=float(match.false_match),
        files=list(dict.fromkeys(found[page.file] for page in match.counted)),
        master_pages=sorted(page + 1 for page in named.master_pages),
        found_pages={
            name: [page.place.page + 1 for page in named.pages if page.place.file == file]
            for file, name in found.items()
        },
    )


def _only_pages(master: Path, shown: Collection[int], passwords: Sequence[str]) -> bytes | None:
    """An unencrypted PDF in which each page keeps its number. None if the master does not open."""
    try:
        with view_pdf(master, passwords) as document:
            count = document.page_count
            document.select(sorted(shown))
            selected = document.tobytes(garbage=1, encryption=pymupdf.mupdf.PDF_ENCRYPT_NONE)
    except RefusedError:
        return None
    with pikepdf.open(io.BytesIO(selected)) as pdf:
        # Pages may share one list of resources, which holds the other pages' pictures too.
        pdf.remove_unreferenced_resources()
        for name in set(pdf.Root.keys()) - _KEPT:
            del pdf.Root[name]
        for index in range(count):
            if index not in shown:
                blank = pikepdf.Dictionary(Type=pikepdf.Name.Page, MediaBox=[0, 0, 72, 72])
                pdf.pages.insert(index, pikepdf.Page(pdf.make_indirect(blank)))
        pdf.save(saved := io.BytesIO())
    return saved.getvalue()


def _only_words_of(layout: Layout, shown: Collection[int]) -> Layout:
    """Other pages keep their counts, by which gaps are numbered, but not where their words are."""
    kept = np.isin(np.arange(len(layout)), list(shown)).repeat(layout.word_counts)[:, None]
    words = replace(layout.words, start=layout.words.start * kept, end=layout.words.end * kept)
    return replace(layout, words=words)
