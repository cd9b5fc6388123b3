"""System programs that some tests need."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def require(name: str) -> str:
    """The program's path. Without it the test skips, or fails under CI, which installs them all."""
    # Debian keeps PostgreSQL's server programs off the PATH.
    debian = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), reverse=True)
    debian += Path("/usr/sbin").glob(name)
    if (
        path := shutil.which(name)
        or shutil.which(name, path=Path(sys.executable).parent)
        or next(map(str, debian), None)
    ):
        return path
    reason = f"{name} is not installed"
    return pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
