"""Keeping the cache of stencils and downloads within its size."""

import os
import time
from contextlib import suppress
from pathlib import Path

from sipmark.installation.system import System
from sipmark.storage import disk, places


def tidy(system: System) -> None:
    """Remove what was used longest ago, and the drafts of processes that were killed."""
    settings, store = system.settings, system.store
    # No job outlasts its time limit, so a file untouched for that long is in nobody's hands.
    out_of_use = time.time() - 2 * settings.job_seconds
    files = _files(store.cache)
    excess = sum(size for _, size, _ in files) - (settings.cache_mb << 20)
    for used, size, path in sorted(files):
        # A stencil that is removed while wanted is simply made again.
        spare = used < out_of_use or path.suffix == ".stencil"
        if spare and (excess > 0 or path.suffix == ".part"):
            disk.discard(path)
            excess -= size
    if not places.is_remote(store.root):
        for used, _, path in _files(Path(store.root, "incoming")):
            if used < out_of_use:
                disk.discard(path)


def _files(folder: Path) -> list[tuple[float, int, Path]]:
    files = []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                if not entry.name.endswith(".lock"):
                    files.append((entry.stat().st_mtime, entry.stat().st_size, Path(entry.path)))
    return files
