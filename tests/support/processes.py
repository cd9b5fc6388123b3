"""The processes below one that a test started."""

import subprocess

from tests.support.programs import require


def _table() -> list[tuple[int, int]]:
    """Each living process with its parent."""
    listed = subprocess.run([require("ps"), "-Ao", "pid=,ppid=,stat="], capture_output=True)
    rows = (line.split() for line in listed.stdout.decode().splitlines())
    return [(int(pid), int(parent)) for pid, parent, state in rows if state[0] != "Z"]


def children(parent: int) -> list[int]:
    return [pid for pid, its_parent in _table() if its_parent == parent]


def descendants(ancestor: int) -> set[int]:
    table, found = _table(), {ancestor}
    while more := {pid for pid, parent in table if parent in found} - found:
        found |= more
    return found - {ancestor}


def living(pids: set[int]) -> set[int]:
    return pids & {pid for pid, _ in _table()}
