"""The Typer application, put together from the modules beside this one."""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated

import typer

_EVERYDAY = ("mark", "trace", "lookup", "audit", "status")  # listed first
_EPILOG = """\b
Examples:
  sipmark mark catalogue/ --out copies/ --to reader-1
  sipmark trace found.pdf
  sipmark COMMAND --help

\b
Exit status:
  0  success
  1  an item was refused, failed, was not traced or is not intact
  2  wrong usage or an unusable list
  3  the ledger, broker, store or key is unavailable
"""


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sipmark {version('sipmark')}")
        raise typer.Exit


def build() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    @app.callback(epilog=_EPILOG)
    def sipmark(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, help="Show the version.")
        ] = False,
    ) -> None:
        """Give every copy of a PDF an invisible number, and say whose copy a found file is."""

    others = sorted(found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]))
    for name in dict.fromkeys([*_EVERYDAY, *others]):
        module = importlib.import_module(f".{name}", __package__)
        if hasattr(module, "register"):
            module.register(app)
    return app
