"""What a webhook says, and how it is signed."""

import hmac
import json
import time

from sipmark.jobs.contracts import Json
from sipmark.ledger.audits import history
from sipmark.ledger.database import Connection
from sipmark.ledger.queue import results, webhook_deliveries
from sipmark.ledger.queue.webhook_deliveries import News
from sipmark_scheduler.web.views import job_view

_MOST_FINDINGS = 100


def event_of(db: Connection, news: News) -> Json | None:
    """From the ledger as it is now, so that a recipient who was forgotten meanwhile stays so."""
    if news.subject == webhook_deliveries.AUDIT:
        audit = news.subject_id
        changed = history.findings(db, audit, history.CHANGES, limit=_MOST_FINDINGS + 1)
        return {
            "id": f"audit-{audit}",
            "type": "audit.ended",
            "audit": history.summary(db, audit),
            "findings": changed[:_MOST_FINDINGS],
            "more": len(changed) > _MOST_FINDINGS,
        }
    job = results.of_job(db, news.subject_id)
    if job is None or job.state != "done":  # retried this very moment
        return None
    return {"id": f"job-{job.id}-{news.claims}", "type": "job.done", "job": job_view(job)}


def signed(event: Json, secret: str) -> tuple[bytes, dict[str, str]]:
    """The body and its headers. The time is signed too, so that a receiver can refuse a replay."""
    body, timestamp = json.dumps(event).encode(), str(int(time.time()))
    key = secret.encode(errors="surrogateescape")
    signature = hmac.digest(key, f"{timestamp}.".encode() + body, "sha256")
    return body, {
        "Content-Type": "application/json",
        "User-Agent": "sipmark",
        "Sipmark-Timestamp": timestamp,
        "Sipmark-Signature": f"sha256={signature.hex()}",
    }
