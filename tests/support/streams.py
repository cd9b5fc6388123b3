"""A scheduler's work on the streams, a step at a time, so that a test can stop between steps."""

import json

from sipmark.client import REQUESTS, RESULTS
from sipmark.jobs.broker import Broker
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.streams.exchange import Inbox, answer_some
from tests.support.batches import work
from tests.support.waiting import eventually


class Streams:
    def __init__(self, system, server):
        self.system, self.redis, self.broker = system, server.client, Broker(server.url)
        self.inbox = Inbox(Service(system), self.broker)

    def add(self, key, action="embed", **fields):
        request = json.dumps({"key": key, "action": action, **fields}, default=str)
        return self.redis.xadd(REQUESTS, {"json": request})

    def take(self):
        eventually(lambda: self.inbox.take_some() or not self.redis.xlen(REQUESTS))

    def answer(self, kept=1000):
        while answer_some(self.system.ledger, self.broker, kept):
            pass

    def answers(self):
        return [json.loads(fields[b"json"]) for _, fields in self.redis.xrange(RESULTS)]

    def serve(self):
        """Every answer so far."""
        self.take(), work(self.system), self.answer()
        return self.answers()
