"""`sipmark token`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.database import Connection

_EXAMPLES = """\b
Examples:
  sipmark token create shop --scopes order
  sipmark token create rights --scopes trace,read
  sipmark token revoke shop

\b
Scopes:
  order     upload masters, order copies, and see and download those copies
  trace     trace found files, and see those verdicts
  read      see every job, copy, recipient, batch and audit
  download  download any copy
  metrics   read /metrics
"""
_HEADINGS = ("Name", "Scopes", "Made (UTC)", "Revoked (UTC)")

group = typer.Typer(
    help="Make and revoke tokens for the HTTP API and the console.",
    epilog=_EXAMPLES,
    no_args_is_help=True,
)
Name = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is, such as `shop`.")]


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="token")


@group.command(epilog=_EXAMPLES)
def create(
    name: Name,
    scopes: Annotated[str, typer.Option(metavar="A,B", help="What it may do.")],
    as_json: options.AsJson = False,
) -> None:
    """Make a token, and show it this once."""
    from sipmark.ledger.access import tokens

    named = [scope.strip().lower() for scope in scopes.split(",") if scope.strip()]
    for scope in named or [""]:
        if scope not in list(tokens.Scope):
            remedy = f"Choose from {', '.join(tokens.Scope)}."
            raise UsageError(f"There is no scope {scope!r}", remedy)
    with _writing() as db:
        made = tokens.create(db, name, set(map(tokens.Scope, named)))
    _show_secret(made, as_json)


@group.command("list")
def list_tokens(as_json: options.AsJson = False) -> None:
    """Show every token's name and scopes."""
    from sipmark.ledger.access import tokens

    with _writing() as db:
        every = tokens.every(db)
    output.show(every, as_json, _HEADINGS, _line)
    if not every:
        output.remark("There is no token yet. `sipmark token create` makes one.")


@group.command()
def revoke(name: Name, as_json: options.AsJson = False) -> None:
    """End a token, with its sign-ins and its download links."""
    from sipmark.ledger.access import tokens

    with _writing() as db:
        revoked = tokens.revoke(db, name)
    output.show([revoked], as_json, _HEADINGS, _line)


@group.command()
def renew(name: Name, as_json: options.AsJson = False) -> None:
    """Give a token a new secret. It keeps its jobs, copies and idempotency keys."""
    from sipmark.ledger.access import tokens

    with _writing() as db:
        renewed = tokens.renew(db, name)
    _show_secret(renewed, as_json)


def _writing() -> AbstractContextManager["Connection"]:
    return options.open_system().ledger.write(alone="tokens")


def _show_secret(token: output.Row, as_json: bool) -> None:
    if as_json:
        output.show([token], as_json, _HEADINGS, _line)
    else:
        print(token["token"])
        output.remark("Keep it now: the ledger holds only its hash.")


def _line(token: output.Row) -> Iterator[tuple[object, ...]]:
    times = (token[name] for name in ("created_at", "revoked_at"))
    yield token["name"], token["scopes"], *map(output.minute, times)
