"""Stamped copies from a library in memory."""

from datetime import date

from sipmark.marking import MarkPolicy, Stencil
from sipmark.stamping.line import typeset
from sipmark.stamping.wording import expanded

DAY = date(2031, 2, 3)


def stamped(library, master, name, stamp="Licensed to {recipient}", pages="all", **options):
    """Issue a copy and stamp it. Gives its number, and its path with and without the stamp."""
    number, plain = library.mark(master, **options)
    policy = MarkPolicy(format=library.format, stamp_pages=pages, **options)
    stencil_file = library.stencils[library.add(master, stamp_pages=pages, **options), policy]
    line, target = typeset(expanded(stamp, name, "1041", {}, DAY)), plain.with_stem(f"{number}s")
    with Stencil.open(stencil_file, policy) as stencil:
        stencil.write_copy(library.key, number, target, line)
    return number, target, plain
