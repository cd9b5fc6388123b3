"""Putting answers on the result stream. An answer is owed until Redis has taken it."""

import json

from pydantic import Field

from sipmark.client import RESULTS
from sipmark.jobs.broker import Broker
from sipmark.ledger.database import Ledger
from sipmark.ledger.queue import stream_requests
from sipmark.runtime.settings import EnvironmentSettings
from sipmark_scheduler.streams.inbox import clear_the_way


class StreamSettings(EnvironmentSettings):
    answers_kept: int = Field(100_000, ge=1, le=10**9)


def answer_some(ledger: Ledger, broker: Broker, kept: int) -> bool:
    """False if none was ready."""
    with ledger.read() as db:
        ready = stream_requests.payable(db)
    if not ready:
        return False
    with broker.reaching() as redis, redis.pipeline() as together:
        clear_the_way(redis, RESULTS)  # which also finds an outage before the ledger is locked
        # A crash between Redis and the commit sends an answer twice, and never loses one.
        with ledger.write(alone=stream_requests.LOCK) as db:
            for debt in stream_requests.debts(db, ready):
                stream_requests.settle(db, debt)
                fields = json.dumps({"key": debt.key} | debt.answer)
                for _ in range(debt.times):
                    together.xadd(RESULTS, {"json": fields}, maxlen=kept, approximate=False)
            together.execute()
    return True
