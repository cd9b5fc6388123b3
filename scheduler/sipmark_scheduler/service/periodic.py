"""What `sipmark scheduler` does besides dispatch, with a thread for each task.

A task works until `stack.stopping` is set, or returns at once if it has nothing to do. If it fails
it is called again, so it need not handle outages. Several schedulers may run it at the same time.
"""

import logging
import time
from collections.abc import Callable
from functools import partial

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.retry import back_off
from sipmark.ledger.audit_runs import drop_old_jobs
from sipmark.ledger.database import current_time
from sipmark_scheduler.operations.audit_reports import conclude_ended
from sipmark_scheduler.operations.audits import AuditSettings, start_if_due
from sipmark_scheduler.service import presence
from sipmark_scheduler.service.runtime import Stack
from sipmark_scheduler.service.webhooks import WebhookSettings, start_sending
from sipmark_scheduler.streams.exchange import Inbox, StreamSettings, answer_some

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.1
_AUDIT_PAUSE_SECONDS = 2


def start_periodic_tasks(stack: Stack) -> None:
    tasks: dict[str, Callable[[Stack], None]] = {
        "answers": _answer_requests,
        "audits": _run_audits,
        "presence": presence.announce,
        "requests": _record_requests,
        "webhooks": lambda stack: start_sending(stack, WebhookSettings.load()),
    }
    for name, task in tasks.items():
        stack.start(name, partial(_restart_on_failure, stack, name, task))


def _record_requests(stack: Stack) -> None:
    if stack.system.settings.broker_url:  # no other service can reach an embedded broker
        inbox = Inbox(stack.service, stack.broker)
        while not stack.stopping.is_set():
            inbox.take_some()


def _answer_requests(stack: Stack) -> None:
    kept = StreamSettings.load().answers_kept
    while stack.system.settings.broker_url and not stack.stopping.is_set():
        started = time.monotonic()
        if not answer_some(stack.system.ledger, stack.broker, kept):
            # The query takes longer the more requests wait, and must not slow their jobs.
            stack.stopping.wait(min(5, max(_PAUSE_SECONDS, 10 * (time.monotonic() - started))))


def _run_audits(stack: Stack) -> None:
    """Start the nightly audit, report on every audit that ends, and drop the jobs of old ones."""
    settings, ledger = AuditSettings.load(), stack.system.ledger
    settings.publish(ledger)
    while not stack.stopping.is_set():
        with ledger.read() as db:
            now = current_time(db)
        if start_if_due(stack.system, settings, now):
            stack.broker.announce()
        conclude_ended(stack.system)
        more = drop_old_jobs(ledger, settings.audit_jobs_kept)
        stack.stopping.wait(_PAUSE_SECONDS if more else _AUDIT_PAUSE_SECONDS)


def _restart_on_failure(stack: Stack, name: str, task: Callable[[Stack], None]) -> None:
    failures = 0
    while not stack.stopping.is_set():
        started = time.monotonic()
        try:
            task(stack)
            return
        except UsageError:
            raise  # a wrong setting stops the scheduler, so that someone notices
        except UnavailableError as error:
            log.warning("%s Waiting for it.", error, extra={"task": name})
        except Exception:
            log.exception("A periodic task failed, and will be restarted", extra={"task": name})
        failures = failures + 1 if time.monotonic() - started < 30 else 0
        stack.stopping.wait(back_off(failures, first=0.1, most=5))
