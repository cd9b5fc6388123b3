"""Lists of recipients or titles, and manifests, read as people and spreadsheets save them."""

from sipmark_scheduler.lists.cells import ColumnNeededError, SheetNeededError
from sipmark_scheduler.lists.manifest import Manifest, ManifestRow, read_manifest
from sipmark_scheduler.lists.recipients import Recipient, RecipientList, read_list, read_recipients
from sipmark_scheduler.lists.tables import sheet_names
from sipmark_scheduler.lists.titles import TitleList, TitleRow, read_titles

__all__ = [
    "ColumnNeededError",
    "Manifest",
    "ManifestRow",
    "Recipient",
    "RecipientList",
    "SheetNeededError",
    "TitleList",
    "TitleRow",
    "read_list",
    "read_manifest",
    "read_recipients",
    "read_titles",
    "sheet_names",
]
