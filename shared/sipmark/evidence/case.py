"""What evidence says, and putting it into an archive. docs/evidence.md lists the members.

Of a master, an archive holds only the few pages that prove the claim, with all others blank.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import Field

from sipmark.codec.key import Key
from sipmark.errors import UnavailableError
from sipmark.evidence import archive
from sipmark.evidence.disclosure import disclose
from sipmark.evidence.layouts import only_words_of, page_hashes
from sipmark.evidence.log import NO_COPY, Entry
from sipmark.evidence.master_pages import only_pages
from sipmark.evidence.seals import Hex32, Issue, Seal, Timestamp
from sipmark.records import Json
from sipmark.storage.safe_names import safe_part
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import Catalogue, IssuedCopy
from sipmark.tracing.verdict import Match, PagePlace

_Count = Annotated[int, Field(ge=1)]
# Found files that get a page in the archive although fewer would prove the claim; by judgement.
_MOST_FILES = 3


@dataclass(frozen=True)
class LoggedEntry:
    """An entry of the log, as an archive holds it."""

    record: str
    signature: str
    checkpoint_proofs: dict[str, Json] = field(default_factory=dict)  # by the checkpoint's length

    @property
    def entry(self) -> Entry:
        return Entry(NO_COPY, self.record.encode(), bytes.fromhex(self.signature))


@dataclass(frozen=True)
class Person:
    recipient: str | None = None
    identifier: str | None = None
    list_columns: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class CopyRecord(LoggedEntry):
    """A copy's `record.json`. Release 0.2.0 wrote neither of the last two fields."""

    salt: str | None
    person: Person
    layout: LoggedEntry | None = None  # the statement that seals it
    page_hashes: tuple[Hex32, ...] = ()


@dataclass(frozen=True)
class Claim:
    """What the manifest says of one named copy. The names are its keys, and pages count from 1."""

    number: _Count
    title: str
    methods: tuple[str, ...]
    copies: _Count  # among how many it was chosen
    false_match: Annotated[float, Field(ge=0, le=1)]
    files: tuple[str, ...]  # the members that carry its mark
    master_pages: tuple[_Count, ...]
    found_pages: dict[str, tuple[_Count, ...]]  # by member, those that are to be measured
    transferable: bool | None = None  # release 0.2.0 did not say


@dataclass(frozen=True)
class Manifest:
    made_at: Timestamp
    found: tuple[str, ...]
    matches: tuple[Claim, ...]
    keys: tuple[LoggedEntry, ...] = ()  # the statements by which keys vouch for each other


@dataclass(frozen=True)
class NamedCopy:
    """A match, with what the ledger has on its copy."""

    match: Match
    # The found pages that show its master, the most telling first, each with the pages shown.
    pages: Mapping[PagePlace, Collection[int]]
    copy: IssuedCopy
    key: Key
    issue: Issue
    seal: Seal
    title: str
    proofs: dict[str, Json]  # that the record is in the checkpoint of each length
    layout: LoggedEntry | None

    def first_pages(self, count: int) -> dict[PagePlace, Collection[int]]:
        """The most telling, and the best of a few more files."""
        counted = {PagePlace(page.file, page.page) for page in self.match.counted}
        best: dict[Path, PagePlace] = {}
        for place in filter(counted.__contains__, self.pages):
            best.setdefault(place.file, place)
        chosen = [*self.pages][:count] + [*best.values()][:_MOST_FILES]
        return {place: self.pages[place] for place in chosen}


def telling_pages(match: Match, layout: Layout) -> list[PagePlace]:
    """Those that count for a match: bound marks first, then the best scored, then the fullest."""
    ranked = {reading.place for reading in match.ranking.readings} if match.ranking else set()
    ordered = sorted(
        match.counted,
        key=lambda page: (
            not page.is_bound,
            (page.file, page.page) not in ranked,
            -layout.gap_counts[page.master_page],
        ),
    )
    return list(dict.fromkeys(PagePlace(page.file, page.page) for page in ordered))


def write_case(
    target: Path,
    files: Sequence[Path],
    named: Sequence[NamedCopy],
    page_counts: Mapping[int, int],
    keys: Sequence[LoggedEntry],
    report: str,
    catalogue: Catalogue,
    passwords: Sequence[str],
) -> None:
    """`page_counts` says by number how many of the found pages the claim is to rest on."""
    found = {file: f"found/{at}/{safe_part(file.name)}" for at, file in enumerate(files, 1)}
    claims = []
    with archive.writing(target) as case:
        case.add("report.html", report.encode(errors="replace"))
        for file, name in found.items():
            case.add_file(name, file)
        for each in named:
            copy, folder = each.copy, f"copies/{each.copy.number}"
            layout = catalogue.layouts(copy.master)[copy.format]
            claim = _claim(each, each.first_pages(page_counts[copy.number]), found, catalogue)
            shown = {page - 1 for page in claim.master_pages}
            case.add(f"{folder}/record.json", asdict(_record(each, layout)))
            case.add(f"{folder}/marks.json", {"draws": disclose(each.key, copy, layout)})
            case.add(f"{folder}/layout.npz", only_words_of(layout, shown).to_bytes())
            # A master that is locked or lost is left out. Live text is measured by its layout.
            with suppress(UnavailableError):
                if pages := only_pages(catalogue.master_file(copy.master), shown, passwords):
                    case.add(f"{folder}/master.pdf", pages)
            claims.append(asdict(claim))
        about = {"found": list(found.values()), "matches": claims, "keys": [*map(asdict, keys)]}
        case.sign(named[0].key, about)


def _record(named: NamedCopy, layout: Layout) -> CopyRecord:
    seal = named.seal
    return CopyRecord(
        seal.record.decode(),
        seal.signature.hex(),
        named.proofs,
        salt=seal.salt.hex() if seal.salt else None,
        person=Person(**named.issue.person),
        layout=named.layout,
        page_hashes=tuple(page_hashes(layout)) if named.layout else (),
    )


def _claim(
    named: NamedCopy,
    pages: Mapping[PagePlace, Collection[int]],
    found: Mapping[Path, str],
    catalogue: Catalogue,
) -> Claim:
    match, copy = named.match, named.copy
    carrying = (page.file for page in match.counted if (page.file, page.page) in pages)
    return Claim(
        number=match.number,
        title=named.title,
        methods=copy.methods,
        copies=len(catalogue.numbers(copy.master, copy.format)[copy.key_id]),
        false_match=float(match.false_match),
        files=tuple(dict.fromkeys(found[file] for file in carrying)),
        master_pages=tuple(sorted({page + 1 for shown in pages.values() for page in shown})),
        found_pages={
            name: tuple(sorted(place.page + 1 for place in pages if place.file == file))
            for file, name in found.items()
        },
        transferable=match.transferable,
    )
