"""What an e-mail with someone's copies says, and to which address it goes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from email.errors import HeaderParseError
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime, make_msgid
from typing import Self

from sipmark.errors import UsageError
from sipmark.ledger.copies import CopyRecord
from sipmark.ledger.values import now
from sipmark.stamping import wording
from sipmark_scheduler.operations.views import title_name

DEFAULT_TEMPLATE = """\
Subject: Your copy of {title}

Hello {recipient},

Here is your copy of {title}. It was made for you alone, so please do not pass it on.

{links}
"""
MOST_TEMPLATE_CHARACTERS = 20_000  # several pages; more is a wrong file

_MAILBOX = re.compile(
    r"(?:(?P<name>[^<>\r\n]*)<)?(?P<local>[\w.!#$%&'*+/=?^`{|}~-]+)@(?P<domain>[\w.-]+)(?(name)>)"
)
_ADDRESS_HEADINGS = ("email", "emailaddress", "mail")
_SUBJECT = re.compile(r"\s*subject:(.*)\n?", re.IGNORECASE)
_LINKS = "\ufffc"  # stands for the links, which have lines of their own, until the rest is filled


def mailbox(text: str) -> Address | None:
    """Exactly one address, with or without a name before it."""
    if (parts := _MAILBOX.fullmatch(text.strip())) and "=?" not in parts["local"]:
        with suppress(ValueError, HeaderParseError):
            name = _as_text((parts["name"] or "").strip(' "'))
            return Address(name, parts["local"], parts["domain"].encode("idna").decode())
    return None


def address_of(copy: CopyRecord) -> str | None:
    """Its list's `email` column, or else its recipient. Another column may be another person's."""
    columns = {wording.placeholder(heading): value for heading, value in copy.columns.items()}
    listed = (columns[name] for name in _ADDRESS_HEADINGS if columns.get(name, "").strip())
    found = mailbox(next(listed, copy.recipient or ""))
    return found.addr_spec if found else None


@dataclass(frozen=True)
class Text:
    subject: str
    body: str


@dataclass(frozen=True)
class Template:
    """Plain text with a stamp's placeholders and `{links}`. Its first line may be the subject."""

    subject: str
    body: str

    @classmethod
    def parse(cls, template: str) -> Self:
        text = template.replace("\r\n", "\n")
        if len(text) > MOST_TEMPLATE_CHARACTERS or "\0" in text:
            raise UsageError("The message is not a short plain text", "Save it as UTF-8 text.")
        given = _SUBJECT.match(text)
        subject, body = (given[1], text[given.end() :]) if given else ("", text)
        if "links" in wording.placeholders_in(subject, "message"):
            raise UsageError("The subject has {links}", "Put them into the message's text.")
        if "links" not in wording.placeholders_in(body, "message"):
            body = f"{body.rstrip()}\n\n{{links}}"
        return cls(subject.strip() or "Your copy of {title}", body.strip("\n"))

    def filled(self, copies: Sequence[CopyRecord], urls: Sequence[str], until: date | None) -> Text:
        """For one person's copies. Without `urls`, they are attached."""
        headings = (name for copy in copies for name in copy.columns)
        columns = {name: [copy.columns.get(name) for copy in copies] for name in headings}
        values = {"title": _listed(map(title_name, copies)), "links": _LINKS}
        values |= {"isbn": _listed(copy.title_identifier for copy in copies)}
        values |= {name: _listed(each).replace(_LINKS, "") for name, each in columns.items()}
        identifier = _listed(copy.identifier for copy in copies)

        def line(text: str) -> str:
            own = copies[0].recipient, identifier, values | {"links": _LINKS}, now().date()
            indent = text.removesuffix(text.lstrip())
            return indent + wording.expanded(text, *own, what="message")

        titles = (" ".join(title_name(copy).split()) for copy in copies)
        links = [f"{title}\n{url}" for title, url in zip(titles, urls, strict=False)]
        if links and until:
            links.append(f"The {'links work' if links[1:] else 'link works'} until {until}.")
        body = "\n".join(map(line, self.body.split("\n"))).replace(_LINKS, "\n\n".join(links))
        return Text(line(self.subject), body.rstrip() + "\n")


def compose(sender: str, to: str, text: Text, files: Mapping[str, bytes]) -> EmailMessage:
    origin = mailbox(sender) or Address()
    message = EmailMessage(SMTP.clone(cte_type="7bit"))
    message["From"], message["To"] = origin, mailbox(to)
    message["Subject"] = _as_text(text.subject)
    message["Date"], message["Message-ID"] = (
        format_datetime(now()),
        make_msgid(domain=origin.domain),
    )
    message["Auto-Submitted"] = "auto-generated"  # so that no holiday notice comes back
    message.set_content(text.body)
    for name, content in files.items():
        message.add_attachment(content, "application", "pdf", filename=_as_text(name))
    return message


def _listed(values: Iterable[str | None]) -> str:
    return ", ".join(dict.fromkeys(filter(None, values)))


def _as_text(value: str) -> str:
    """For a header. Python would decode `=?…?=` there, which can hide a line break."""
    return " ".join(value.split()).replace("=?", "= ?")
