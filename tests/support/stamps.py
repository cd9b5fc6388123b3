"""Stamped copies from a library in memory."""

from datetime import date

from sipmark.marking import MarkPolicy, Stencil
from sipmark.stamping.line import typeset
from sipmark.stamping.wording import expanded

DAY = date(2031, 2, 3)


def stamped(
    library, master, name, stamp="Licensed to {recipient}", pages="all", style=None, **options
):
    """Issue a copy and stamp it. Gives its number, and its path with and without the stamp."""
    number, plain = library.mark(master, **options)
    master_id = library.add(master, **options)
    line, target = typeset(expanded(stamp, name, "1041", {}, DAY)), plain.with_stem(f"{number}s")
    options |= {"stamp_pages": pages, "stamp_style": style, "stamp_font_blocks": line.font_blocks}
    policy = MarkPolicy(format=library.format, **options)
    stencil_file = target.with_suffix(".stencil")
    with Stencil.open(library.stencils[master_id, policy.without_stamp()], policy) as stencil:
        stencil.write_stamped(master, stencil_file, policy)
    with Stencil.open(stencil_file, policy) as stencil:
        stencil.write_copy(library.key, number, target, line)
    return number, target, plain
