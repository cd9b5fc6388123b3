"""A real `sipmark serve` on a free port of loopback, and clients for it."""

import re
import secrets
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
from playwright.sync_api import Browser, sync_playwright

from sipmark.ledger import tokens
from sipmark.ledger.tokens import Scope
from sipmark_scheduler.operations.audit_reports import conclude_ended
from sipmark_scheduler.operations.audits import start_audit
from tests.support.commands import Sipmark
from tests.support.programs import require
from tests.support.waiting import eventually

OPERATOR_TOKEN = "the-operator-token-of-these-tests"
AS_BROWSER = {"Accept": "text/html"}
WAITING = {"Prefer": "wait=110"}
_TLS = ssl.create_default_context()  # never used, and slow to make for each client


class Client(httpx.Client):
    def __init__(self, url: str, token: str | None = None, name: str | None = None) -> None:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(base_url=url, headers=headers, timeout=120, trust_env=False, verify=_TLS)
        self.token, self.name = token, name

    def send_master(self, file: Path, **details: str) -> httpx.Response:
        files = {"file": (file.name, file.read_bytes())}
        return self.post("/v1/masters", files=files, data=details, headers=WAITING)

    def upload(self, file: Path, **details: str) -> str:
        answer = self.send_master(file, **details)
        assert answer.status_code == 201, answer.text
        return answer.json()["id"]

    def checkout(self, master: str, recipient: str, key: str | None = None, **more) -> dict:
        """The shop's one call. Gives the job."""
        order = {"master": master, "recipient": recipient, **more}
        headers = WAITING | ({"Idempotency-Key": key} if key else {})
        return self.post("/v1/copies", json=order, headers=headers).raise_for_status().json()

    def trace(self, name: str, content: bytes, **fields: str) -> dict:
        """Gives the job, once it is done."""
        sent = self.post(
            "/v1/traces", files={"file": (name, content)}, data=fields, headers=WAITING
        )
        return sent.raise_for_status().json()

    def items(self, path: str, **query: object) -> list[dict]:
        return self.get(path, params=query).raise_for_status().json()["items"]

    def order(self, master: str, recipient: str, key: str | None = None, **more) -> httpx.Response:
        order = {"master": master, "recipient": recipient, **more}
        return self.post("/v1/copies", json=order, headers={"Idempotency-Key": key} if key else {})

    def result(self, accepted: httpx.Response) -> dict:
        assert accepted.status_code == 202, accepted.text
        job = f"/v1/jobs/{accepted.json()['id']}"
        return eventually(lambda: self.get(job).raise_for_status().json().get("result"))

    def buy(self, master: str, recipient: str, **more) -> dict:
        return self.checkout(master, recipient, **more)["result"]

    def file(self, copy: dict) -> bytes:
        return self.get(f"/v1/copies/{copy['number']}/file").raise_for_status().content

    def link(self, copy: dict, **order) -> str:
        made = self.post(f"/v1/copies/{copy['number']}/links", json=order)
        return made.raise_for_status().json()["url"]


class Server:
    def __init__(self, sipmark: Sipmark, **settings: object) -> None:
        self.sipmark, self._clients = sipmark, []
        self.started = sipmark.start(
            "serve", "--port", 0, **{"api_token": OPERATOR_TOKEN} | settings
        )
        self.url = eventually(self._address)
        self.operator, self.stranger = self.client(OPERATOR_TOKEN), self.client()

    def _address(self) -> str | None:
        assert self.started.process.poll() is None, self.started.stderr
        serving = re.search(r"Serving on (\S+)\n", self.started.stdout)
        return serving and serving[1]

    def client(self, token: str | None = None, name: str | None = None) -> Client:
        self._clients.append(Client(self.url, token, name))
        return self._clients[-1]

    def holder_of(self, *scopes: str, **limits: object) -> Client:
        """A client with a new token."""
        with self.sipmark.system.ledger.write(alone="tokens") as db:
            made = tokens.create(
                db, f"token-{secrets.token_hex(4)}", [*map(Scope, scopes)], tokens.Limits(**limits)
            )
        return self.client(made.secret, made.name)

    def revoke(self, holder: Client) -> None:
        with self.sipmark.system.ledger.write(alone="tokens") as db:
            tokens.revoke(db, holder.name)

    def signed_in(self, token: str) -> Client:
        """A client with the console's cookie and no token."""
        browser = self.client()
        assert browser.post("/sign-in", data={"token": token}).status_code == 303
        return browser

    def await_batch(self, batch: int) -> None:
        eventually(lambda: self.operator.get(f"/v1/batches/{batch}").json()["state"] == "done")

    def audit(self, **options) -> int:
        audit = start_audit(self.sipmark.system, **options)
        self.await_batch(audit)
        conclude_ended(self.sipmark.system)
        return audit

    def close(self) -> None:
        for client in self._clients:
            client.close()
        self.started.kill()
        errors = [line for line in self.started.stderr.splitlines() if "Traceback" in line]
        assert not errors, "\n".join(errors).replace("\\n", "\n")


def form_token(browser: Client) -> str:
    return re.search(r'name="form_token" value="(\w+)"', browser.get("/traces").text)[1]


# The system's Chromium, headless and kept off the network.
_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]


@contextmanager
def chromium() -> Iterator[Browser]:
    program = require("chromium")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program, args=_FLAGS)) as browser,
    ):
        yield browser
