"""`sipmark paper`: the paper's algorithms for one number, with no key and no ledger."""

import json
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sipmark.codec import forms, rpg, sip
from sipmark_scheduler.cli.options import AsJson, PasswordFile, for_command
from sipmark_scheduler.cli.output import remark

group = typer.Typer(
    no_args_is_help=True,
    help="Hide one number by the paper's plain algorithms, with no key and no ledger.",
    epilog="Anyone can read or forge a plain mark. For copies that you issue, use `sipmark mark`.",
)


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="paper")


class Method(StrEnum):
    SPACING = "spacing"
    GRID = "grid"
    GRAPH = "graph"


_MOST = 2**53 - 1

ByMethod = Annotated[
    Method, typer.Option(help="Word gaps, dots on a page's grid, or references between objects.")
]
Variant = Annotated[
    int, typer.Option("--rpg", min=1, max=2, metavar="1|2", help="For graph: RPG-I or RPG-II.")
]


@group.command(epilog="Example: sipmark paper embed book.pdf marked.pdf --number 4 --method grid")
def embed(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The PDF. It is never changed.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="The marked file to write.")],
    number: Annotated[int, typer.Option(metavar="N", help="A whole number from 1 to 2^53 - 1.")],
    method: ByMethod,
    variant: Variant = 1,
    password_file: PasswordFile = None,
    break_signatures: Annotated[
        bool, typer.Option("--break-signatures", help="Mark a signed PDF; it loses its signature.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Write a copy of a PDF that carries a number."""
    from sipmark import paper

    passwords = _passwords(password_file)
    mark = paper.embed(
        source, target, number, method, variant,
        passwords=passwords, break_signatures=break_signatures,
    )  # fmt: skip
    if as_json:
        files = {"source": str(source.absolute()), "output": str(target.absolute())}
        print(json.dumps(files | {"number": number, "permutation": mark.permutation}))
    else:
        print(f"{typer.format_filename(target)} carries {number} as {_listed(mark.permutation)}")


@group.command(epilog="Example: sipmark paper extract marked.pdf --method grid --json")
def extract(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A PDF that `embed` wrote.")],
    method: ByMethod,
    variant: Variant = 1,
    password_file: PasswordFile = None,
    as_json: AsJson = False,
) -> None:
    """Read the number from a marked file alone. Exits with 1 if there is none."""
    from sipmark import paper

    mark = paper.extract(file, method, variant, passwords=_passwords(password_file))
    if as_json:
        found = {"number": mark and mark.number, "permutation": mark and mark.permutation}
        print(json.dumps({"file": str(file.absolute())} | found))
    elif mark:
        print(mark.number, _listed(mark.permutation))
    if mark is None:
        other = "--method or --rpg" if method is Method.GRAPH else "--method"
        remedy = f"Try another {other}, or `sipmark trace` for an issued copy."
        remark(f"The file has no plain {method} mark. {remedy}")
        raise typer.Exit(1)


@group.command(epilog="Example: sipmark paper show 4")
def show(
    number: Annotated[int, typer.Argument(metavar="N", min=1, max=_MOST, help="The number.")],
    as_json: AsJson = False,
) -> None:
    """Show a number's permutation, its 1D and 2D forms, and both graphs."""
    permutation = sip.encode(number)
    marked = [place for place, cell in enumerate(forms.to_1d(permutation), 1) if cell]
    rows = ["".join("*" if cell else "." for cell in row) for row in forms.to_2d(permutation)]
    first, second = (rpg.encode(permutation, variant) for variant in rpg.VARIANTS)
    if as_json:
        shapes = {"marked_cells": marked, "matrix": rows, "rpg1": first, "rpg2": second}
        print(json.dumps({"number": number, "permutation": permutation} | shapes))
        return
    lines = {
        "Number": [f"{number} (binary {number:b})"],
        "SiP": [_listed(permutation)],
        "1D": [f"{len(rows) ** 2} cells, marked at {', '.join(map(str, marked))}"],
        "2D": [" ".join(row) for row in rows],
        "Path": [f"s = {len(rows) + 1} down to t = 0, with these back-edges:"],
        "RPG-I": [_edges(first)],
        "RPG-II": [_edges(second)],
    }
    for label, texts in lines.items():
        print(f"{label:8}" + f"\n{'':8}".join(texts))


def _passwords(file: Path | None) -> tuple[str, ...]:
    return for_command(password_file=file).passwords()


def _listed(labels: Iterable[int]) -> str:
    return f"({','.join(map(str, labels))})"


def _edges(back: rpg.Back) -> str:
    return " ".join(f"{node}->{target}" for node, target in enumerate(back, 1))
