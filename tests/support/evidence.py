"""Evidence archives, made in the process of a test."""

from sipmark.app.catalogue import LedgerCatalogue
from sipmark.app.traces import extract


def evidence_for(system, target, *files, **options):
    catalogue = LedgerCatalogue(system.ledger, system.keyring, system.store)
    found = extract(catalogue, [*map(str, files)], evidence=target, **options)
    assert found.has_evidence, found.evidence_fault or found.reason
    return target
