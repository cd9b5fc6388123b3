"""Making copies. It needs neither Redis nor a database: `prepare` once, `write_copy` for each."""

from sipmark.marking.inherited_marks import refuse_if_marked
from sipmark.marking.policy import MarkPolicy
from sipmark.marking.preparing import Prepared, prepare
from sipmark.marking.stencil import Stencil
from sipmark.marking.stencil_file import DamagedStencilError
from sipmark.tracing.issued_files import holds_mark

__all__ = [
    "DamagedStencilError",
    "MarkPolicy",
    "Prepared",
    "Stencil",
    "holds_mark",
    "prepare",
    "refuse_if_marked",
]
