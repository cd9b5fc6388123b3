"""Checking an evidence archive with no home, ledger or key, and saying what is left on trust."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from sipmark.evidence import archive
from sipmark.evidence.archive import ArchiveReader, InvalidEvidenceError, Verified, VerifiedCopy
from sipmark.evidence.case import Claim, CopyRecord, LoggedEntry, Manifest
from sipmark.evidence.checkpoints import Checkpoint, as_text
from sipmark.evidence.disclosure import DisclosedKey
from sipmark.evidence.layouts import layout_digest, only_words_of, page_hashes
from sipmark.evidence.log import Says, Statement, vouched_for
from sipmark.evidence.remeasuring import CaseCatalogue, UnprovenError, remeasure
from sipmark.evidence.seals import Issue, Seal, SealedRecord, canonical, marks_digest, parsed
from sipmark.formats import FORMATS
from sipmark.pdf.open.opening import open_pdf
from sipmark.scratch import scratch_folder
from sipmark.survey.layout import Layout
from sipmark.survey.master import surveyed
from sipmark.tracing.catalogue import IssuedCopy
from sipmark.tracing.verdict import PagePlace

# Points by which two surveys of one master may differ: rounding, and a tenth of a gap's step.
_SAME_PLACE = 0.02
_FIRST_WITH_SEALED_LAYOUT = 3  # the format that came with it, so that no record of it is without


def verify(
    file: Path,
    checkpoint: Checkpoint | None = None,
    passwords: Sequence[str] = (),
    *,
    signer: bytes | None = None,
    masters: Sequence[Path] = (),
) -> Verified:
    """Raises InvalidEvidenceError if anything fails. The user trusts what they give here."""
    if checkpoint and not checkpoint.is_genuine:
        raise InvalidEvidenceError("The checkpoint has changed since it was signed")
    by_hash = {_sha256(master): master for master in masters}
    with archive.reading(file) as case, scratch_folder() as scratch:
        return _Verifier(case, checkpoint, passwords, by_hash, scratch).run(signer)


@dataclass(frozen=True)
class _SealedClaim:
    """A claim whose record is genuine."""

    claim: Claim
    record: CopyRecord
    sealed: SealedRecord


class _Verifier:
    def __init__(
        self,
        case: ArchiveReader,
        checkpoint: Checkpoint | None,
        passwords: Sequence[str],
        masters: Mapping[str, Path],
        scratch: Path,
    ) -> None:
        self._case, self._checkpoint, self._passwords = case, checkpoint, passwords
        self._masters, self._scratch = masters, scratch
        self._manifest = parsed(Manifest, case.signed)
        self._links = [_statement(each, Says.KEY) for each in self._manifest.keys]
        self._caveats: list[str] = []  # what this archive leaves on trust, and others do not

    def run(self, signer: bytes | None) -> Verified:
        claims = [self._sealed(claim) for claim in self._manifest.matches]
        if not claims or len({each.claim.number for each in claims}) < len(claims):
            raise InvalidEvidenceError("The archive names no copy, or one copy twice")
        # A signer can give any archive the old form, but not a record that was sealed since.
        is_old = self._case.manifest["evidence"] == 1 and all(map(_is_of_0_2_0, claims))
        self._check_signers(claims, is_old)
        confirmed = self._is_confirmed(signer)
        for sha256 in set(self._masters) - {each.sealed.master for each in claims}:
            cause = f"{self._masters[sha256]} is not the master that was sealed"
            raise InvalidEvidenceError(cause, f"Its SHA-256 must be {claims[0].sealed.master}.")
        found = {
            self._case.unpack(name, self._scratch / f"found-{at}"): name
            for at, name in enumerate(self._manifest.found)
        }
        matches = tuple(self._measured(each, found, is_old) for each in claims)
        on_trust = tuple(dict.fromkeys(self._on_trust(claims, confirmed)))
        hashes = {name: self._case.manifest["members"][name] for name in self._manifest.found}
        return Verified(as_text(self._case.signer), confirmed, matches, on_trust, hashes)

    # Who signed what.

    def _vouches(self, signer: str, other: str) -> bool:
        return other in vouched_for([signer], self._links)

    def _sealed(self, claim: Claim) -> _SealedClaim:
        record = parsed(CopyRecord, self._case.read(f"copies/{claim.number}/record.json"))
        salt = bytes.fromhex(record.salt) if record.salt else None
        seal = Seal(record.record.encode(), bytes.fromhex(record.signature), salt)
        sealed = seal.says
        datetime.fromisoformat(sealed.sealed_at)
        issue = Issue(claim.number, sealed.master, sealed.format, asdict(record.person))
        is_plain = canonical(json.loads(seal.record)) == seal.record  # so no field stands twice
        if not (is_plain and seal.covers(issue, bytes.fromhex(sealed.signer))):
            raise InvalidEvidenceError(f"The record of copy {claim.number} is not as it was sealed")
        if sealed.format not in FORMATS:
            raise InvalidEvidenceError("A later release made this copy", "Upgrade sipmark.")
        self._check_inclusion(record, f"the record of copy {claim.number}")
        return _SealedClaim(claim, record, sealed)

    def _check_inclusion(self, logged: LoggedEntry, what: str) -> None:
        if (checkpoint := self._checkpoint) is None:
            return
        proof = logged.checkpoint_proofs.get(str(checkpoint.records))
        if proof is None or not checkpoint.includes(logged.record.encode(), proof):
            raise InvalidEvidenceError(
                f"The archive does not show that the checkpoint of {checkpoint.made_at} has {what}",
                "Use a checkpoint of the same ledger, made after the copy and before the archive.",
            )

    def _check_signers(self, claims: Sequence[_SealedClaim], is_old: bool) -> None:
        """Whoever sealed a record must have signed the archive, or vouch for whoever did."""
        for each in (each for each in claims if not self._is_the_signers(each)):
            sealer = f"whoever sealed copy {each.claim.number}"
            # The keys of 0.2.0 did not vouch for each other, and the first copy's signed.
            if not is_old or each is claims[0]:
                raise InvalidEvidenceError(f"The archive was not signed by {sealer}")
            if not self._checkpoint:
                self._caveats.append(f"that the signer is also {sealer} (--checkpoint checks it)")

    def _is_the_signers(self, each: _SealedClaim) -> bool:
        return self._vouches(each.sealed.signer, self._case.signer.hex())

    def _is_confirmed(self, signer: bytes | None) -> bool:
        own = self._case.signer
        if signer and not self._vouches(signer.hex(), own.hex()):
            cause = f"The archive's signer is {as_text(own)}, for whom {as_text(signer)}"
            raise InvalidEvidenceError(f"{cause} does not vouch")
        checkpoint = self._checkpoint
        return bool(signer or (checkpoint and self._vouches(checkpoint.signer.hex(), own.hex())))

    # What the pages show.

    def _measured(
        self, each: _SealedClaim, found: Mapping[Path, str], is_old: bool
    ) -> VerifiedCopy:
        claim, sealed, number = each.claim, each.sealed, each.claim.number
        listed = {PagePlace(file, n - 1) for file in found for n in claim.found_pages[found[file]]}
        # Without the master, an old archive's layout is the signer's word, which outweighs this.
        match, files, is_charged = remeasure(
            list(found), listed, self._catalogue(each), self._passwords,
            may_go_uncharged=is_old and sealed.master not in self._masters,
        )  # fmt: skip
        carrying = tuple(name for file, name in found.items() if file in files)
        if others := set(claim.files) - set(carrying):
            raise UnprovenError.of(number, f"{min(others)} does not carry copy {number}")
        if match.transferable and claim.transferable is False:
            cause = f"copy {number} is named only by marks that could have been moved there"
            raise UnprovenError.of(number, cause)
        transferable = match.transferable or bool(claim.transferable)
        caveats = {
            f"that the pages were not chosen to fit copy {number} (--master checks it)": (
                not is_charged
            ),
            f"that each of its files carries copy {number}: the bound is for all together": (
                len(carrying) > 1
            ),
            "that the pages could not have shown marks that are bound to them": transferable,
        }
        self._caveats += (caveat for caveat, applies in caveats.items() if applies)
        # A stranger who adds a genuine record to their archive must not borrow its signer's name.
        signer = bytes.fromhex(sealed.signer) if self._is_the_signers(each) else self._case.signer
        person = each.record.person
        return VerifiedCopy(
            number=number,
            recipient=person.recipient,
            identifier=person.identifier,
            columns=person.list_columns or {},
            title=claim.title,
            master=sealed.master,
            methods=tuple(match.methods),
            # The trace may also have counted the copies of other editions.
            false_match=max(float(match.false_match), claim.false_match),
            transferable=transferable,
            files=carrying,
            sealed_at=sealed.sealed_at,
            sealed_late=sealed.late,
            signer=as_text(signer),
            checkpoint_at=self._checkpoint.made_at if self._checkpoint else None,
        )

    def _catalogue(self, each: _SealedClaim) -> CaseCatalogue:
        claim, sealed, folder = each.claim, each.sealed, f"copies/{each.claim.number}"
        key = DisclosedKey(self._case.read_json(f"{folder}/marks.json")["draws"])
        if (key.id, marks_digest(key, sealed.master, claim.number)) != (sealed.key, sealed.marks):
            cause = f"The marks are not those that were sealed for copy {claim.number}"
            raise InvalidEvidenceError(cause)
        format, shown = FORMATS[sealed.format], {page - 1 for page in claim.master_pages}
        if not set(claim.methods) <= set(format.method_names):
            raise InvalidEvidenceError(f"Copy {claim.number} cannot have the methods that it lists")
        copy = IssuedCopy(claim.number, sealed.master, key.id, format, claim.methods)
        layout = only_words_of(Layout.from_bytes(self._case.read(f"{folder}/layout.npz")), shown)
        if _has_sealed_layout(each):
            self._check_layout(each, layout, shown)
        if master := self._masters.get(sealed.master):
            whole, password = self._survey(master, copy, layout, shown)
            return CaseCatalogue(
                copy, claim.copies, key, whole, master, password, range(len(whole))
            )
        master = self._scratch / f"master-{claim.number}.pdf"
        if f"{folder}/master.pdf" in self._case:
            self._case.unpack(f"{folder}/master.pdf", master)
        return CaseCatalogue(copy, claim.copies, key, layout, master, "", shown)

    def _check_layout(self, each: _SealedClaim, layout: Layout, shown: set[int]) -> None:
        sealed, logged, hashes = each.sealed, each.record.layout, each.record.page_hashes
        said, own = logged and _statement(logged, Says.LAYOUT), page_hashes(layout)
        if not (
            logged
            and said
            and self._vouches(sealed.signer, said.signer)
            and len(hashes) == len(own)
            and all(hashes[page] == own[page] for page in shown)
            and said.subject == layout_digest(sealed.master, sealed.format, layout, hashes)
        ):
            raise InvalidEvidenceError(
                f"The layout of copy {sealed.number} is not as it was sealed"
            )
        if sealed.master not in self._masters:
            self._check_inclusion(logged, f"the layout of copy {sealed.number}")

    def _survey(
        self, master: Path, copy: IssuedCopy, claimed: Layout, shown: set[int]
    ) -> tuple[Layout, str]:
        """The master's own layout, so that none of the signer's is measured; and its password."""
        with (
            open_pdf(master, self._passwords) as (pdf, password),
            surveyed(pdf, master, password, copy.format.survey_rules) as (survey, _),
        ):
            layout = survey.layout
        own, theirs = only_words_of(layout, shown).words, claimed.words
        with suppress(ValueError):  # they have different counts of words
            ends = np.hstack((own.start - theirs.start, own.end - theirs.end))
            if (abs(ends) <= _SAME_PLACE).all():
                return layout, password
        raise InvalidEvidenceError(f"The layout of copy {copy.number} is not that of {master}")

    def _on_trust(self, claims: Sequence[_SealedClaim], confirmed: bool) -> Iterator[str]:
        if not confirmed:
            yield "that the signer is the publisher (--signer checks it)"
        if not self._checkpoint:
            yield "that the record is older than the leak (--checkpoint checks it)"
        if any(each.sealed.master not in self._masters for each in claims):
            # A seal says when a layout was made. The signer could have sealed a false one too.
            yield "that the unmarked pages and their layout are the master's (--master checks it)"
        yield from self._caveats
        if any(each.sealed.format == 1 for each in claims):
            yield "the marks of a format 1 copy, which the signer could have fitted to the files"
        yield "where the files were found, and that nobody cut them to fit"
        yield "that they were not made with the key, or with an earlier archive of this title"
        yield "that the signer sealed no other record of this number"
        yield "that the mark was not inherited from another master"
        yield "the title, the count of copies, and all that the report says"


def _is_of_0_2_0(each: _SealedClaim) -> bool:
    return each.sealed.seal == 1 and each.sealed.format < _FIRST_WITH_SEALED_LAYOUT


def _has_sealed_layout(each: _SealedClaim) -> bool:
    sealed = each.sealed
    return sealed.sealed_layout or (sealed.format >= _FIRST_WITH_SEALED_LAYOUT and not sealed.late)


def _statement(logged: LoggedEntry, says: Says) -> Statement:
    if (said := Statement.in_entry(logged.entry)) is None or said.says != says:
        raise InvalidEvidenceError(f"A statement on a {says} is not as it was signed")
    return said


def _sha256(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
