"""A real SMTP server on loopback, which keeps what it takes."""

import email
import email.policy
import ssl
from collections import Counter

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.servers import free_port, self_signed

SENDER = "Press <books@press.example>"


class MailServer:
    """`tls` is "starttls" or "smtps". With it, the server wants the password `p@ss`."""

    def __init__(self, folder, tls=None):
        self.inbox, self.refusals, self.on_message = [], {}, lambda: None
        options, login, self.certificate = {}, "", None
        if tls:
            key, self.certificate = self_signed(folder)
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(self.certificate, key)
            options = {"tls_context": context, "require_starttls": True}
            if tls == "smtps":
                options = {"ssl_context": context, "auth_require_tls": False}
            options["authenticator"] = lambda *given: AuthResult(
                success=given[-1].password == b"p@ss", handled=False
            )
            login = "press:p%40ss@"
        self._server = Controller(self, "127.0.0.1", free_port(), ready_timeout=60, **options)
        self._server.start()
        url = f"{'smtps' if tls == 'smtps' else 'smtp'}://{login}127.0.0.1:{self._server.port}"
        self.settings = {"smtp_url": url, "mail_from": SENDER}

    async def handle_RCPT(self, server, session, envelope, address, options):
        if replies := self.refusals.get(address):
            return replies.pop()
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.inbox += [(address, message) for address in envelope.rcpt_tos]
        self.on_message()
        return "250 OK"

    @property
    def counts(self):
        return Counter(address for address, _ in self.inbox)

    def close(self):
        self._server.stop()
