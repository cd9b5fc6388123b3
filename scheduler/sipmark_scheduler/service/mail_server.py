"""The publisher's mail server, reached by SMTP."""

import ipaddress
import re
import smtplib
import ssl
from contextlib import suppress
from email.message import EmailMessage
from urllib.parse import unquote, urlsplit

from pydantic import SecretStr, field_validator

from sipmark.app.logs import printable
from sipmark.app.settings import EnvironmentSettings
from sipmark.errors import RefusedError, SipmarkError, UnavailableError, UsageError
from sipmark_scheduler.operations.messages import mailbox

_PORTS = {"smtp": 587, "smtps": 465}
_TIMEOUT_SECONDS = 120  # for each step; a server may scan a large attachment before it answers
_ADDRESS = re.compile(r"[^\s<>]+@[^\s<>]+")


class PassingRefusalError(SipmarkError):
    """The mail server did not take this message now, but may later."""


class MailSettings(EnvironmentSettings):
    smtp_url: SecretStr | None = None
    mail_from: str | None = None

    @field_validator("smtp_url")
    @classmethod
    def _is_smtp(cls, given: SecretStr | None) -> SecretStr | None:
        with suppress(ValueError):  # its message would show a part of the password
            url = urlsplit(given.get_secret_value() if given else "")
            if not given or (url.scheme in _PORTS and url.hostname and url.port != 0):
                return given
        raise ValueError("it must be like smtp://user:password@host:587 or smtps://host")

    @field_validator("mail_from")
    @classmethod
    def _is_sender(cls, given: str | None) -> str | None:
        if given and not mailbox(given):
            raise ValueError("it must be one address, like Press <books@example.com>")
        return given

    @property
    def is_set(self) -> bool:
        return bool(self.smtp_url and self.mail_from)


class MailServer:
    """One connection, made when it is first needed, and again after it broke."""

    def __init__(self, settings: MailSettings) -> None:
        if not (settings.smtp_url and settings.mail_from):
            remedy = "Set SIPMARK_SMTP_URL and SIPMARK_MAIL_FROM."
            raise UsageError("No mail server or no sender is set", remedy)
        self.sender, self._url = settings.mail_from, urlsplit(settings.smtp_url.get_secret_value())
        self._connection: smtplib.SMTP | None = None

    def connect(self) -> smtplib.SMTP:
        if self._connection is None:
            try:
                return self._open()
            except (OSError, UnicodeError, UsageError) as error:
                self.close()
                raise self._cannot_connect(error) from None
        return self._connection

    def send(self, message: EmailMessage) -> None:
        connection = self.connect()
        try:
            connection.send_message(message)
        except smtplib.SMTPRecipientsRefused as error:
            raise self._refusal(*next(iter(error.recipients.values()))) from None
        except smtplib.SMTPResponseException as error:
            raise self._refusal(error.smtp_code, error.smtp_error) from None
        except smtplib.SMTPNotSupportedError:
            raise RefusedError("The mail server takes only addresses in ASCII") from None
        except OSError:
            self.close()
            raise PassingRefusalError("The connection to the mail server broke") from None

    def close(self) -> None:
        if connection := self._connection:
            self._connection = None
            with suppress(OSError):
                connection.quit()
            connection.close()

    def _open(self) -> smtplib.SMTP:
        url, host, tls = self._url, str(self._url.hostname), ssl.create_default_context()
        port = url.port or _PORTS[url.scheme]
        if url.scheme == "smtps":
            self._connection = smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT_SECONDS, context=tls)
        else:
            self._connection = smtplib.SMTP(host, port, timeout=_TIMEOUT_SECONDS)
            self._connection.ehlo_or_helo_if_needed()
            if self._connection.has_extn("starttls"):
                self._connection.starttls(context=tls)
            elif not _is_loopback(host):
                raise UsageError("it offers no TLS, and copies are not sent in clear")
        if url.username:
            self._connection.login(unquote(url.username), unquote(url.password or ""))
        return self._connection

    def _cannot_connect(self, error: Exception) -> SipmarkError:
        passes = not isinstance(
            error, UsageError | UnicodeError | ssl.SSLError | smtplib.SMTPNotSupportedError
        )
        why = getattr(error, "strerror", None) or str(error)
        if isinstance(error, smtplib.SMTPResponseException):
            why, passes = _reply(error.smtp_code, error.smtp_error), error.smtp_code < 500
        cause = f"Cannot use the mail server {self._url.hostname}: {why}"
        return (UnavailableError if passes else UsageError)(cause, "Check SIPMARK_SMTP_URL.")

    def _refusal(self, code: int, words: bytes | str) -> SipmarkError:
        if self._connection and self._connection.sock is None:  # the server has hung up
            self.close()
        kind = RefusedError if code >= 500 else PassingRefusalError
        return kind(f"The mail server said: {_reply(code, words)}")


def _reply(code: int, words: bytes | str) -> str:
    """Without addresses, as the ledger keeps it."""
    text = words if isinstance(words, str) else words.decode(errors="replace")
    return printable(f"{code} {_ADDRESS.sub('address', ' '.join(text.split()))}"[:300])


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
