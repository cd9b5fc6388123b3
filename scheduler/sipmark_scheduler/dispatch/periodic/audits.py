"""Start the nightly audit, report on every audit that ends, and drop the jobs of old ones."""

from sipmark.ledger.audits import closing
from sipmark.ledger.database import current_time
from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.operations.audit.reports import conclude_ended
from sipmark_scheduler.operations.audit.schedule import AuditSettings
from sipmark_scheduler.operations.audit.start import start_if_due

_PAUSE_SECONDS = 2


def run(stack: Stack) -> None:
    settings, ledger = AuditSettings.load(), stack.system.ledger
    while not stack.stopping.is_set():
        with ledger.read() as db:
            now = current_time(db)
        if start_if_due(stack.system, settings, now):
            stack.broker.announce()
        conclude_ended(stack.system)
        more = closing.drop_old_jobs(ledger, settings.audit_jobs_kept)
        stack.stopping.wait(0.1 if more else _PAUSE_SECONDS)
