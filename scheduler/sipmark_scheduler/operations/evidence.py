"""Checking an evidence archive, and choosing where a new one may go."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from sipmark.errors import UsageError
from sipmark.evidence.archive import is_evidence
from sipmark.evidence.checkpoints import Checkpoint
from sipmark.installation.extraction import Extraction
from sipmark.jobs.contracts import Json, Status
from sipmark.runtime.settings import Settings
from sipmark_scheduler.operations.trace import trace_each


def check_target(target: Path, leaks: int) -> None:
    if leaks > 1:
        raise UsageError("An evidence archive covers one leak", "Name one file, or add --together.")
    if os.path.lexists(target) and not is_evidence(target):
        raise UsageError(f"{target} exists, and is not sipmark's evidence", "Choose another name.")


def verify_case(settings: Settings, case: Path, checkpoint_file: Path | None) -> Json:
    """The archive is a stranger's, so it is opened under the same limits as a found file."""
    checkpoint = _checkpoint_in(checkpoint_file) if checkpoint_file else None
    (result,) = trace_each([[str(case)]], partial(_measure, settings, checkpoint), settings)
    return {
        "file": str(case),
        "status": "verified" if result.matches else "failed",
        "reason": result.reason,
        "matches": list(result.matches),
    }


def _measure(settings: Settings, checkpoint: Checkpoint | None, case: Sequence[str]) -> Extraction:
    from sipmark.evidence.verifying import verify

    matches = verify(Path(case[0]), checkpoint, settings.passwords())
    return Extraction(Status.TRACED, None, tuple(matches))


def _checkpoint_in(file: Path) -> Checkpoint:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}", "Check its path.") from None
    # Dropping zero bytes reads UTF-16 too, which some shells write.
    text = content.replace(b"\0", b"").decode(errors="replace")
    if checkpoint := Checkpoint.find_in(text):
        return checkpoint
    remedy = "Give the output of `sipmark checkpoint`, or an audit's report or webhook."
    raise UsageError(f"{file} holds no checkpoint", remedy)
