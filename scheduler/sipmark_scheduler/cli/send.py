"""`sipmark send`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmark.app.logs import printable
from sipmark.errors import UsageError
from sipmark_scheduler.cli import options, output

if TYPE_CHECKING:
    from sipmark_scheduler.operations.mailing import Message

_HEADINGS = ("Status", "Recipient", "Address", "Copies", "Reason")
_EPILOG = """\b
Examples:
  sipmark send --batch 12 --message letter.txt --dry-run
  sipmark send --batch 12 --message letter.txt --trial me@example.com
  sipmark send --batch 12 --message letter.txt --attach"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EPILOG)(send)


def send(
    batch: Annotated[int, typer.Option(metavar="N", help="As `sipmark status` lists it.")],
    attach: Annotated[bool, typer.Option("--attach", help="Send the files, not links.")] = False,
    message: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Plain text with a stamp's placeholders and {links}. "
            "Its first line may be `Subject: ...`.",
        ),
    ] = None,
    days: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=366, help="Links last so long. Default: 30."),
    ] = None,
    downloads: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=10**6, help="A link's cap. Default: none."),
    ] = None,
    again: Annotated[bool, typer.Option("--again", help="Also send what was sent before.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show who would get what, and send nothing.")
    ] = False,
    trial: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Send only a trial message, with no copy, to this."),
    ] = None,
    password_file: options.PasswordFile = None,
    as_json: options.AsJson = False,
) -> None:
    """Send each recipient of a batch one e-mail with their copies.

    It goes to the list's `email` column, or to the recipient if that is an address. A second run
    sends only the rest.
    """
    from sipmark.ledger.links import DAY, Terms
    from sipmark.ledger.mailings import MailRequest, MailStatus
    from sipmark.ledger.tokens import OPERATOR
    from sipmark_scheduler.operations import mailing
    from sipmark_scheduler.operations.addresses import PublicAddress
    from sipmark_scheduler.service.mail_sender import send_batch
    from sipmark_scheduler.service.mail_server import MailServer, MailSettings
    from sipmark_scheduler.service.runtime import running

    ledger, settings = options.open_system().ledger, MailSettings.load()
    origin = PublicAddress.load().public_url
    request = MailRequest(batch, _template(message), attach, origin, OPERATOR.id)
    terms = Terms((days or mailing.DEFAULT_DAYS) * DAY, downloads)
    first = mailing.preview(ledger, request, terms, again=again)
    if dry_run:
        output.show(mailing.messages(ledger, batch), as_json, _HEADINGS, _line)
        if first and not as_json:
            lines = ["", f"Subject: {first.subject}", "", *first.body.splitlines()]
            print("\n".join(map(printable, lines)))
        output.remark("Nothing was sent.")
        return
    with closing(MailServer(settings)) as server:
        server.connect()  # a wrong setting is told once, before anything is queued
        if trial is not None:
            server.send(mailing.trial(ledger, request, terms, server.sender, trial))
            output.remark(f"Sent a trial message to {trial}.")
            return
    earlier = [] if again else mailing.messages(ledger, batch)
    mailing.queue(ledger, request, terms, again=again)
    with (
        running(options.for_command(password_file=password_file), workers=attach) as stack,
        output.progress("Sending", as_json) as progress,
    ):
        send_batch(stack, settings, batch, progress)
    output.show(messages := mailing.messages(ledger, batch), as_json, _HEADINGS, _line)
    counts = Counter(each.status for each in messages)
    counts["sent before"] = sum(each.status == MailStatus.SENT for each in earlier)
    counts[MailStatus.SENT] -= counts["sent before"]
    output.remark(f"Messages: {output.tally(counts) or 'none, as no copy has a recipient'}.")
    raise typer.Exit(0 if all(each.status == MailStatus.SENT for each in messages) else 1)


def _template(file: Path | None) -> str:
    from sipmark_scheduler.operations.messages import DEFAULT_TEMPLATE

    try:
        raw = file.read_bytes() if file else DEFAULT_TEMPLATE.encode()
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise UsageError(f"{file} is not UTF-8 text", "Save it as UTF-8.") from None
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}", "Check --message.") from None


def _line(message: "Message") -> Iterator[tuple[object, ...]]:
    yield message.status, message.recipient, message.address, len(message.copies), message.reason
