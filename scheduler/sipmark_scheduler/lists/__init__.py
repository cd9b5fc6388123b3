"""Lists of recipients and manifests, read as people and spreadsheets save them."""

from sipmark_scheduler.lists.manifest import ManifestRow, read_manifest
from sipmark_scheduler.lists.recipients import read_recipients

__all__ = ["ManifestRow", "read_manifest", "read_recipients"]
