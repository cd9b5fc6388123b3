"""Making copies. It needs neither Redis nor a database: `prepare` once, `write_copy` for each."""

from sipmark.marking.inherited_marks import refuse_if_marked
from sipmark.marking.preparing import Prepared, prepare
from sipmark.marking.stencil import DamagedStencilError, MarkPolicy, Stencil

__all__ = [
    "DamagedStencilError",
    "MarkPolicy",
    "Prepared",
    "Stencil",
    "prepare",
    "refuse_if_marked",
]
