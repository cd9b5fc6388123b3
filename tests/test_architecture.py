"""Rules of the layout that import-linter cannot state."""

import ast
from pathlib import Path

from sipmark.formats import METHODS

ROOT = Path(__file__).parent.parent


def test_only_the_methods_and_the_plain_mode_name_a_method():
    sources = [
        file for top in ("shared", "worker", "scheduler") for file in (ROOT / top).rglob("*.py")
    ]
    others = [
        file
        for file in sources
        if not {"methods", "formats", "paper", "paper.py"} & set(file.relative_to(ROOT).parts)
    ]
    naming = {
        file.relative_to(ROOT).as_posix()
        for file in others
        for node in ast.walk(ast.parse(file.read_text()))
        if (isinstance(node, ast.Constant) and node.value in METHODS)
        or (
            isinstance(node, ast.ImportFrom)
            and set(METHODS) & {*node.module.split("."), *(a.name for a in node.names)}
        )
    }
    assert len(others) > 100
    assert naming == set()
