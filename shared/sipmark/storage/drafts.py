"""Where a copy is written before it gets its name, so that others can clear up after a crash."""

import hashlib
from pathlib import Path

from sipmark.storage import disk, places


def draft_of(output: str, job: int, claim: int, cache: Path) -> Path:
    """Each claim has its own draft, so a worker that wakes late spoils nothing."""
    folder = cache if places.is_remote(output) else Path(output).parent
    stem = hashlib.sha256(output.encode()).hexdigest()[:12]
    return folder / f".{stem}-{job}-{claim}.part"


def discard_drafts(output: str | None, job: int, claims: int, cache: Path) -> None:
    if output:
        for claim in range(1, claims + 1):
            disk.discard(draft_of(output, job, claim, cache))
