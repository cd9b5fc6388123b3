"""`sipmark token`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark.ledger.database import Connection
    from sipmark.ledger.tokens import Token

_EXAMPLES = """\b
Examples:
  sipmark token create shop --scopes order --own-masters --rate 600
  sipmark token create rights --scopes order,trace,read,download,manage
  sipmark token revoke shop

\b
Scopes:
  order     upload masters, order copies, and see and download those copies
  trace     trace found files, and see those verdicts
  read      see every job, copy, recipient, batch and audit
  download  download any copy
  manage    rename any title, and change any batch, copy, link or case
  metrics   read /metrics
"""
_HEADINGS = ("Name", "Scopes", "Limits", "Made (UTC)", "Revoked (UTC)")

group = typer.Typer(
    help="Make and revoke tokens for the HTTP API and the console.",
    epilog=_EXAMPLES,
    no_args_is_help=True,
)
Name = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is, such as `shop`.")]
OwnMasters = Annotated[
    bool | None,
    typer.Option("--own-masters/--all-masters", help="Whether it may use only what it uploaded."),
]
Rate = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=10**6, help="Requests a minute; 0 for any.")
]
ShowPaths = Annotated[
    bool | None,
    typer.Option("--show-paths/--hide-paths", help="Whether a shop sees this server's paths."),
]


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="token")


@group.command(epilog=_EXAMPLES)
def create(
    name: Name,
    scopes: Annotated[str, typer.Option(metavar="A,B", help="What it may do.")],
    own_masters: OwnMasters = None,
    rate: Rate = None,
    show_paths: ShowPaths = None,
    as_json: options.AsJson = False,
) -> None:
    """Make a token, and show it this once."""
    from sipmark.ledger import tokens

    named = [scope.strip().lower() for scope in scopes.split(",") if scope.strip()]
    for scope in named or [""]:
        if scope not in list(tokens.Scope):
            remedy = f"Choose from {', '.join(tokens.Scope)}."
            raise UsageError(f"There is no scope {scope!r}", remedy)
    limits = tokens.Limits(own_masters, rate, show_paths)
    with _writing() as db:
        made = tokens.create(db, name, set(map(tokens.Scope, named)), limits)
    _show_secret(made, as_json)


@group.command()
def limit(
    name: Name,
    own_masters: OwnMasters = None,
    rate: Rate = None,
    show_paths: ShowPaths = None,
    as_json: options.AsJson = False,
) -> None:
    """Change a token's limits. They hold from its next request."""
    from sipmark.ledger import tokens

    with _writing() as db:
        limited = tokens.limit(db, name, tokens.Limits(own_masters, rate, show_paths))
    _show([limited], as_json)


@group.command("list")
def list_tokens(as_json: options.AsJson = False) -> None:
    """Show every token's name and scopes."""
    from sipmark.ledger import tokens

    with _writing() as db:
        every = tokens.every(db)
    _show(every, as_json)
    if not every:
        output.remark("There is no token yet. `sipmark token create` makes one.")


@group.command()
def revoke(name: Name, as_json: options.AsJson = False) -> None:
    """End a token, with its sign-ins and its download links."""
    from sipmark.ledger import links, tokens

    with _writing() as db:
        ended = links.count_valid(db, name)
        revoked = tokens.revoke(db, name)
    _show([revoked], as_json)
    output.remark(f"This ends {output.plural(ended, 'download link')}.")


@group.command()
def renew(name: Name, as_json: options.AsJson = False) -> None:
    """Give a token a new secret. It keeps its jobs, copies and idempotency keys."""
    from sipmark.ledger import links, tokens

    with _writing() as db:
        ended = links.count_valid(db, name)
        renewed = tokens.renew(db, name)
    _show_secret(renewed, as_json)
    if ended:
        output.remark(f"This changes the address of {output.plural(ended, 'download link')}.")


def _writing() -> AbstractContextManager["Connection"]:
    return options.open_system().ledger.write(alone="tokens")


def _show(tokens: "list[Token]", as_json: bool) -> None:
    output.show((token.as_json() for token in tokens), as_json, _HEADINGS, _line)


def _show_secret(token: "Token", as_json: bool) -> None:
    if as_json:
        _show([token], as_json)
    else:
        print(token.secret)
        output.remark("Keep it now: the ledger holds only its hash.")


def _line(token: output.Row) -> Iterator[tuple[object, ...]]:
    times = (token[name] for name in ("created_at", "revoked_at"))
    limits = {
        "own masters": token["own_masters"],
        f"{token['rate']} a minute": token["rate"],
        "no paths": not token["sees_paths"],
    }
    held = ", ".join(words for words, holds in limits.items() if holds)
    yield token["name"], token["scopes"], held, *map(output.minute, times)
