"""Putting answers on the result stream. An answer is owed until Redis has taken it."""

import json

from pydantic import Field

from sipmark.client import RESULTS
from sipmark.jobs.broker import Broker
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import stream_requests
from sipmark.runtime.settings import EnvironmentSettings
from sipmark_scheduler.streams.inbox import rename_non_stream


class StreamSettings(EnvironmentSettings):
    answers_kept: int = Field(100_000, ge=1, le=10**9)


def answer_some(ledger: Ledger, broker: Broker, kept: int) -> bool:
    """False if none was ready."""
    with ledger.read() as db:
        ready = stream_requests.answerable(db)
    if not ready:
        return False
    with broker.reaching() as redis, redis.pipeline() as pipeline:
        rename_non_stream(redis, RESULTS)  # which also finds an outage before the ledger is locked
        # A crash between Redis and the commit sends an answer twice, and never loses one.
        with ledger.write(alone=stream_requests.LOCK) as db:
            for owed in stream_requests.owed_answers(db, ready):
                stream_requests.set_answered(db, owed)
                fields = json.dumps({"key": owed.key} | owed.answer)
                for _ in range(owed.times):
                    pipeline.xadd(RESULTS, {"json": fields}, maxlen=kept, approximate=False)
            pipeline.execute()
    return True
