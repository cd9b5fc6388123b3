"""Each recipient is sent their own copies, once, whatever the mail server and the sender do."""

import re
import signal
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import expect
from sqlalchemy import select, update

from sipmark.errors import UnavailableError, UsageError
from sipmark.ledger import links, mailings
from sipmark.ledger.mailings import MailRequest
from sipmark.ledger.models.access import MailedCopy, Mailing
from sipmark.ledger.models.provenance import Copy
from sipmark.records import CopyRequest
from sipmark_scheduler.operations import forget, mailing
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.messages import DEFAULT_TEMPLATE, mailbox
from sipmark_scheduler.service import mail_server
from sipmark_scheduler.service.mail_sender import MailSender
from sipmark_scheduler.service.mail_server import MailSettings
from tests.support.batches import mark
from tests.support.mail import MailServer
from tests.support.pdfs import prose_pdf
from tests.support.serving import OPERATOR_TOKEN, Server, chromium

TERMS = links.Terms(links.DAY)


@pytest.fixture
def smtp(tmp_path):
    with closing(MailServer(tmp_path)) as server:
        yield server


def person(name, email=None, **columns):
    return CopyRequest(name, columns=columns | ({"E-mail": email} if email is not None else {}))


def queue(system, template=DEFAULT_TEMPLATE, attach=True):
    request = MailRequest(1, template, attach, "https://press.example", 0)
    mailing.queue(system.ledger, request, TERMS)


def drain(system, smtp):
    """Send all that is due, and give each recipient's status."""
    sender = MailSender(system, Delivery(Service(system), None), MailSettings(**smtp.settings), 1)
    with closing(sender.tasks()[0].work()) as rounds:
        while next(rounds) == 0:
            pass
    return {each.recipient: each.status for each in mailing.messages(system.ledger, 1)}


@pytest.mark.slow
def test_200_people_get_their_own_copies_once_despite_refusals_and_an_interruption(
    sipmark, smtp, book, tmp_path
):
    people = [person(f"reader {n}", f"r{n}@example.org") for n in range(100)]
    people += [person(f"Reader <r{n}@example.org>") for n in range(100, 200)]
    made = mark(sipmark.system, [book], tmp_path / "out", *people)
    smtp.refusals = {f"r{n}@example.org": ["451 Try later"] * 2 for n in (3, 50, 120)}
    sipmark.settings |= smtp.settings

    first = sipmark.start("send", "--batch", 1, "--attach")
    smtp.on_message = lambda: len(smtp.inbox) == 60 and first.process.send_signal(signal.SIGINT)
    assert first.wait().code == 130
    assert 60 <= len(smtp.inbox) < 200
    rows = sipmark.rows("send", "--batch", 1, "--attach")

    assert [row["status"] for row in rows] == ["sent"] * 200
    assert smtp.counts == {f"r{n}@example.org": 1 for n in range(200)}
    for address, message in smtp.inbox:
        own = (c for c in made if re.search(rf"\b{address}", f"{c['recipient']} {c['columns']}"))
        files = {Path(copy["output"]).read_bytes() for copy in own}
        assert {part.get_content() for part in message.iter_attachments()} == files
        assert len(files) == 1


def test_a_persons_copies_travel_together_and_namesakes_stay_apart(sipmark, smtp, tmp_path):
    books = [prose_pdf(tmp_path / f"books/{n}.pdf", pages=1, seed=n) for n in (1, 2)]
    people = tmp_path / "list.csv"
    people.write_text("recipient,email\nLee,a@example.org\nLee,b@example.org")
    made = sipmark.rows("mark", *books, "--out", "out", "--recipients", people)
    queue(sipmark.system)
    drain(sipmark.system, smtp)

    assert len(smtp.inbox) == 2
    for address, message in smtp.inbox:
        own = [Path(copy["output"]) for copy in made if copy["columns"]["email"] == address]
        attached = {part.get_filename(): part.get_content() for part in message.iter_attachments()}
        assert attached == {file.name: file.read_bytes() for file in own}
        assert len(attached) == 2


def test_what_is_refused_is_recorded_and_only_the_rest_is_sent_again(system, smtp, book, tmp_path):
    names = "sent", "refused", "busy", "altered", "killed"
    people = [person(name, f"{name}@example.org") for name in names]
    people += [person("nobody", "a@example.org, b@example.org", manager="m@example.org")]
    mark(system, [book], tmp_path / "out", *people)
    with system.ledger.write() as db:
        redirected = {"E-mail": "thief@example.org"}
        db.execute(update(Copy).where(Copy.recipient == "altered").values(list_columns=redirected))
    smtp.refusals = {"refused@example.org": ["550 <refused@example.org> unknown"]}
    smtp.refusals["busy@example.org"] = ["421 Closing"]
    queue(system)
    with system.ledger.write() as db:  # as a sender leaves it that is killed
        killed = select(Copy.id).where(Copy.recipient == "killed")
        db.execute(update(MailedCopy).where(MailedCopy.copy_id.in_(killed)).values(due_at=-1))
        mailings.claim(db, 1, 3600)

    statuses = drain(system, smtp)
    assert statuses.pop("busy") in ("queued", "sent")
    refused = dict.fromkeys(("refused", "altered", "nobody"), "refused")
    assert statuses == {"sent": "sent", "killed": "sending", **refused}
    reasons = {each.recipient: each.reason for each in mailing.messages(system.ledger, 1)}
    assert reasons["refused"] == "The mail server said: 550 <address> unknown."

    queue(system)
    assert drain(system, smtp)["killed"] == "sending"
    with system.ledger.write() as db:
        db.execute(update(MailedCopy).values(due_at=0))
    drain(system, smtp)
    assert smtp.counts == {f"{name}@example.org": 1 for name in names if name != "altered"}


def test_peoples_words_stay_text(sipmark, smtp, book, tmp_path):
    hostile = "=?utf-8?q?x=0D=0ABcc:_thief@example.org?= {links}"
    mark(sipmark.system, [book], tmp_path / "out", person("Zoë", "z@bücher.example", note=hostile))
    queue(sipmark.system, "Subject: For {recipient}: {note}\n\n  {note}\n.\n{links}", attach=False)
    drain(sipmark.system, smtp)

    [(address, message)] = smtp.inbox
    assert (address, message["Bcc"]) == ("z@xn--bcher-kva.example", None)
    assert message["Subject"] == f"For Zoë: {hostile}".replace("=?", "= ?")
    *words, link, _, until = message.get_content().splitlines()
    assert words == [f"  {hostile}", ".", "book.pdf"]
    assert link.startswith("https://press.example/v1/downloads/") and "works until" in until
    for unusable in ("a@example.org\nBcc: b@example.org", "a@b.example, c@d.example", "a", "a@.."):
        assert mailbox(unusable) is None


def test_a_missing_value_stops_the_mailing_before_anyone_is_sent_it(sipmark, book, tmp_path):
    people = person("a@example.org", city="Oslo"), person("b@example.org")
    mark(sipmark.system, [book], tmp_path / "out", *people)

    with pytest.raises(UsageError, match=r"The message has \{city\}.*b@example.org"):
        queue(sipmark.system, "In {city}")
    assert {each.status for each in mailing.messages(sipmark.system.ledger, 1)} == {"unsent"}


def test_a_forgotten_person_is_not_written_to_and_leaves_no_record(sipmark, smtp, book, tmp_path):
    system = sipmark.system
    mark(
        system, [book], tmp_path / "out", person("Mirela", "m@example.org"), person("b@example.org")
    )
    queue(system, "With thanks to Mirela.")

    found = forget.erase_copies(system, forget.find_person(system, "Mirela"))
    forget.erase_the_rest(system, found.name, lambda _: None)

    assert drain(system, smtp) == {"b@example.org": "sent"}
    assert list(smtp.counts) == ["b@example.org"]
    with system.ledger.read() as db:
        assert db.scalars(select(Mailing.template)).all() == ["With thanks to [forgotten]."]
        assert len(db.scalars(select(MailedCopy.copy_id)).all()) == 1


@pytest.mark.parametrize("tls", ["starttls", "smtps"])
def test_the_servers_certificate_and_the_password_are_checked(tls, tmp_path, monkeypatch):
    def connect(url):
        with closing(
            mail_server.MailServer(MailSettings(**smtp.settings | {"smtp_url": url}))
        ) as to:
            return to.connect().sock.version()

    with closing(MailServer(tmp_path, tls)) as smtp:
        url = smtp.settings["smtp_url"]
        with pytest.raises(UsageError, match="certificate verify failed"):
            connect(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(smtp.certificate))
        assert connect(url).startswith("TLS")
        with pytest.raises(UsageError, match="535") as wrong:
            connect(url.replace("p%40ss", "secret"))
        assert "secret" not in str(wrong.value)
    with pytest.raises(UnavailableError, match="refused"):
        connect(url)


def test_only_a_loopback_host_is_used_without_tls(smtp, monkeypatch):
    assert not any(
        map(mail_server._is_loopback, ["mail.example", "192.0.2.1", "localhost.example"])
    )
    monkeypatch.setattr(mail_server, "_is_loopback", lambda host: False)
    with pytest.raises(UsageError, match="no TLS"):
        mail_server.MailServer(MailSettings(**smtp.settings)).connect()


def test_the_console_previews_tries_and_sends_links_that_work(sipmark, smtp, book, tmp_path):
    [copy] = mark(sipmark.system, [book], tmp_path / "out", person("reader-1", "r@example.org"))
    with closing(Server(sipmark, **smtp.settings)) as server, chromium() as browser:
        page = browser.new_page(base_url=server.url)
        page.goto("/batches/1")
        page.get_by_label("Token").fill(OPERATOR_TOKEN)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Write the message").click()
        page.get_by_label("Valid for").fill("365")
        page.get_by_role("button", name="Preview").click()
        expect(page.get_by_label("The first message")).to_have_value(re.compile("Hello reader-1"))
        page.get_by_label("Address for a trial").fill("me@example.org")
        page.get_by_role("button", name="Send a trial").click()
        expect(page.get_by_text("A trial message went to")).to_be_visible(timeout=60_000)
        page.get_by_role("button", name="Send 1 message").click()
        expect(page.get_by_text("1 sent")).to_be_visible(timeout=60_000)

        (_, trial), (to, message) = smtp.inbox
        assert (to, "/v1/downloads/" in trial.get_content()) == ("r@example.org", False)
        link = re.search(r"http\S+", message.get_content())[0]
        fetched = {server.stranger.get(link).content for _ in range(2)}
        assert fetched == {Path(copy["output"]).read_bytes()}
        shop = server.signed_in(server.holder_of("order", "read").token)
        assert shop.get("/batches/1/mail").status_code == 403
