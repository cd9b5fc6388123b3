"""What `sipmark scheduler` does besides dispatch: a row in `tasks`, and a generator, for each.

`supervisor.py` says how a task is written. Several schedulers may run one at the same time.
"""

import time
from functools import partial

from sipmark.ledger.audit_runs import drop_old_jobs
from sipmark.ledger.database import current_time
from sipmark_scheduler.operations.audit_reports import conclude_ended
from sipmark_scheduler.operations.audits import AuditSettings, start_if_due
from sipmark_scheduler.service import notifications, presence, webhooks
from sipmark_scheduler.service.notifications import NotifySettings
from sipmark_scheduler.service.runtime import Stack
from sipmark_scheduler.service.supervisor import Rounds, Task
from sipmark_scheduler.streams.exchange import Inbox, StreamSettings, answer_some

_PAUSE_SECONDS = 0.1  # too short for a caller to notice, and lets SQLite's other writers in
_AUDIT_PAUSE_SECONDS = 2  # nobody waits for a nightly audit by the second
_MOST_ANSWER_PAUSE = 5


def tasks(stack: Stack) -> list[Task]:
    notify = NotifySettings.load()
    return [
        Task("answers", partial(_answer_requests, stack)),
        Task("audits", partial(_run_audits, stack, notify)),
        Task("presence", partial(presence.announce, stack.broker)),
        Task("requests", partial(_record_requests, stack)),
        *webhooks.tasks(stack.system, webhooks.WebhookSettings.load()),
        *notifications.tasks(stack.system.ledger, notify),
    ]


def _record_requests(stack: Stack) -> Rounds:
    if stack.system.settings.broker_url:  # no other service can reach an embedded broker
        inbox = Inbox(stack.service, stack.broker)
        while True:
            inbox.take_some()
            yield 0  # it has waited on the stream


def _answer_requests(stack: Stack) -> Rounds:
    kept = StreamSettings.load().answers_kept
    while stack.system.settings.broker_url:
        started = time.monotonic()
        if answer_some(stack.system.ledger, stack.broker, kept):
            yield 0
        else:
            # The query takes longer the more requests wait, and must not slow their jobs.
            yield min(_MOST_ANSWER_PAUSE, max(_PAUSE_SECONDS, 10 * (time.monotonic() - started)))


def _run_audits(stack: Stack, notify: NotifySettings) -> Rounds:
    """Start the nightly audit, report on every audit that ends, and drop the jobs of old ones."""
    settings, ledger = AuditSettings.load(), stack.system.ledger
    settings.publish(ledger)
    notifications.register_receivers(ledger, notify)  # before the first audit ends
    while True:
        with ledger.read() as db:
            now = current_time(db)
        if start_if_due(stack.system, settings, now):
            stack.broker.announce()
        conclude_ended(stack.system)
        more = drop_old_jobs(ledger, settings.audit_jobs_kept)
        yield _PAUSE_SECONDS if more else _AUDIT_PAUSE_SECONDS
