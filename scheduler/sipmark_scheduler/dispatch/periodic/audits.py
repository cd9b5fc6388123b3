"""Start the nightly audit, report on every audit that ends, and drop the jobs of old ones."""

from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.operations.audit import concluding, nightly
from sipmark_scheduler.operations.audit.schedule import AuditSettings

_PAUSE_SECONDS = 2


def run(stack: Stack) -> None:
    settings, ledger = AuditSettings.load(), stack.system.ledger
    while not stack.stopping.is_set():
        with ledger.read() as db:
            now = nightly.ledger_time(db)
        nightly.start_if_due(stack.service, settings, now)
        concluding.conclude_ended(stack.system)
        more = concluding.drop_old_jobs(ledger, settings.audit_jobs_kept)
        stack.stopping.wait(0.1 if more else _PAUSE_SECONDS)
