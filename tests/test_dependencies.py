"""pyproject.toml declares what the source imports, and nothing that it does not need."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each is loaded by name: by Starlette, fsspec, zoneinfo and the ledger.
NEEDED_WITHOUT_IMPORT = {"python-multipart", "s3fs", "tzdata", "pysqlite3"}


def normal(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported_modules(package):
    for file in package.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_the_declared_packages_are_those_that_the_source_uses():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    declared = set(map(normal, project["project"]["dependencies"]))
    ours = [
        ROOT / path for path in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    ]
    modules = {module for package in ours for module in imported_modules(package)}
    modules -= {*sys.stdlib_module_names, "_typeshed", *(package.name for package in ours)}
    installed = packages_distributions()
    providers = {module: set(map(normal, installed.get(module, [module]))) for module in modules}

    assert [module for module, names in providers.items() if not names & declared] == []
    assert declared.difference(*providers.values()) == NEEDED_WITHOUT_IMPORT
