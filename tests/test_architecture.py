"""Rules of the layout that import-linter cannot state."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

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


def test_no_import_cycle_hides_in_a_function_or_behind_a_package():
    graph = grimp.build_graph("sipmark", "sipmark_worker", "sipmark_scheduler", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_tests_share_helpers_only_through_their_support_package():
    imported = {
        package
        for file in (ROOT / "tests").rglob("*.py")
        for package in re.findall(r"^ *(?:from|import) tests\.(\w+)", file.read_text(), re.M)
    }
    assert imported == {"support"}
