"""Checking an evidence archive with nothing but the archive: no home, ledger or key."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import pikepdf

from sipmark.codec.key import Key
from sipmark.evidence import archive
from sipmark.evidence.archive import ArchiveReader, InvalidEvidenceError, VerifiedCopy
from sipmark.evidence.case import Claim
from sipmark.evidence.checkpoints import Checkpoint, as_text
from sipmark.evidence.disclosure import DisclosedKey
from sipmark.evidence.seals import Issue, Seal, marks_digest
from sipmark.formats import FORMATS, Format
from sipmark.records import Json
from sipmark.survey.layout import Layout
from sipmark.tracing.catalogue import IssuedCopy, Posting
from sipmark.tracing.pipeline import trace
from sipmark.tracing.verdict import PagePlace


def verify(
    file: Path, checkpoint: Checkpoint | None = None, passwords: Sequence[str] = ()
) -> list[VerifiedCopy]:
    """What was confirmed of each named copy. Raises InvalidEvidenceError if anything fails."""
    if checkpoint and not checkpoint.is_genuine:
        raise InvalidEvidenceError("The checkpoint has changed since it was signed")
    with archive.reading(file) as case, TemporaryDirectory(prefix="sipmark-") as scratch:
        names = case.manifest["found"]
        claims = [Claim.from_json(each) for each in case.manifest["matches"]]
        if not claims:
            raise InvalidEvidenceError("The archive names no copy")
        found = {
            case.unpack(name, Path(scratch, f"found-{at}")): name for at, name in enumerate(names)
        }
        return [
            _confirmed(case, claim, claim is claims[0], found, checkpoint, passwords, Path(scratch))
            for claim in claims
        ]


def _confirmed(
    case: ArchiveReader,
    claim: Claim,
    is_first: bool,
    found: Mapping[Path, str],
    checkpoint: Checkpoint | None,
    passwords: Sequence[str],
    scratch: Path,
) -> VerifiedCopy:
    number = claim.number
    record = case.read_json(f"copies/{number}/record.json")
    seal = _genuine_seal(record, number)
    sealed, key = seal.says, DisclosedKey(case.read_json(f"copies/{number}/marks.json")["draws"])
    if (key.id, marks_digest(key, sealed.master, number)) != (sealed.key, sealed.marks):
        raise InvalidEvidenceError(f"The marks are not those that were sealed for copy {number}")
    if is_first and sealed.signer != case.signer.hex():
        raise InvalidEvidenceError("The archive was not signed by whoever sealed its record")
    if checkpoint:
        _check_inclusion(record, seal, checkpoint)

    copy = IssuedCopy(number, sealed.master, key.id, FORMATS[sealed.format], tuple(claim.methods))
    catalogue = _CaseCatalogue(case, claim, copy, key, scratch / f"master-{number}.pdf")
    only = {PagePlace(file, n - 1) for file in found for n in claim.found_pages[found[file]]}
    verdict = trace(list(found), catalogue, masters=[copy.master], passwords=passwords, only=only)
    match = next((match for match in verdict.matches if match.number == number), None)
    if match is None:
        cause = f"Measured again, the found files do not name copy {number}"
        raise InvalidEvidenceError(cause, verdict.reason or "" if verdict.status == "error" else "")
    carrying = tuple(dict.fromkeys(found[page.file] for page in match.counted))
    if others := set(claim.files) - set(carrying):
        raise InvalidEvidenceError(f"Measured again, {min(others)} does not carry copy {number}")
    person = record["person"]
    return VerifiedCopy(
        number=number,
        recipient=person.get("recipient"),
        identifier=person.get("identifier"),
        columns=person.get("list_columns") or {},
        title=claim.title,
        master=copy.master,
        methods=tuple(match.methods),
        # The trace may also have counted the copies of other editions.
        false_match=max(float(match.false_match), claim.false_match),
        files=carrying,
        sealed_at=sealed.sealed_at,
        sealed_late=sealed.late,
        signer=as_text(bytes.fromhex(sealed.signer)),
        checkpoint_at=checkpoint.made_at if checkpoint else None,
    )


def _genuine_seal(record: Json, number: int) -> Seal:
    salt = bytes.fromhex(record["salt"]) if record["salt"] else None
    seal = Seal(record["record"].encode(), bytes.fromhex(record["signature"]), salt)
    issue = Issue(number, seal.says.master, seal.says.format, record["person"])
    if not seal.covers(issue, bytes.fromhex(seal.says.signer)):
        raise InvalidEvidenceError(f"The record of copy {number} is not as it was sealed")
    return seal


def _check_inclusion(record: Json, seal: Seal, checkpoint: Checkpoint) -> None:
    proof = record["checkpoint_proofs"].get(str(checkpoint.records))
    if proof is None or not checkpoint.includes(seal.record, proof):
        raise InvalidEvidenceError(
            f"The archive does not show that the checkpoint of {checkpoint.made_at} has the "
            f"record of copy {seal.says.number}",
            "Use a checkpoint of the same ledger, made after the copy and before the archive.",
        )


class _CaseCatalogue:
    """One copy, and the pages of its master that the archive has."""

    def __init__(
        self, case: ArchiveReader, claim: Claim, copy: IssuedCopy, key: Key, master: Path
    ) -> None:
        self._copy, self._key, self._master = copy, key, master
        folder = f"copies/{copy.number}"
        self._layout = Layout.from_bytes(case.read(f"{folder}/layout.npz"))
        # The other copies get unrelated marks, so that the bound counts them all again.
        others = (number for number in count(1) if number != copy.number)
        self._numbers = [copy.number, *islice(others, max(claim.copies - 1, 0))]
        if opened := f"{folder}/master.pdf" in case:
            case.unpack(f"{folder}/master.pdf", master)
        else:
            _write_blank_pages(master, len(self._layout))
        fingerprints, pages = copy.format.fingerprints.load()(self._layout, master, "")
        if not opened:
            master.unlink()
        shown = set(claim.master_pages)
        self._index: dict[int, list[Posting]] = defaultdict(list)
        for fingerprint, page in zip(fingerprints.tolist(), pages.tolist(), strict=True):
            if page + 1 in shown:
                self._index[fingerprint].append(Posting(fingerprint, copy.master, page))

    def keys(self) -> Sequence[Key]:
        return [self._key]

    def formats(self) -> Sequence[Format]:
        return [self._copy.format]

    def postings(self, fingerprints: Sequence[int]) -> Iterable[Posting]:
        return [row for each in set(fingerprints) for row in self._index.get(each, ())]

    def layouts(self, master: str) -> Mapping[Format, Layout]:
        return {self._copy.format: self._layout}

    def master_file(self, master: str) -> Path:
        return self._master

    def numbers(self, master: str, format: Format) -> Mapping[str, Sequence[int]]:
        return {self._copy.key_id: self._numbers}

    def copy(self, number: int) -> IssuedCopy | None:
        return self._copy if number == self._copy.number else None


def _write_blank_pages(target: Path, pages: int) -> None:
    """For a master that was locked, whose fingerprints then come from its layout alone."""
    with pikepdf.new() as pdf:
        for _ in range(pages):
            pdf.add_blank_page()
        pdf.save(target)
