"""Let `sipmark doctor` see that a scheduler runs, and on which host."""

import socket

from sipmark.jobs.broker import Broker
from sipmark_scheduler.service.supervisor import Rounds

_HOSTS = "sipmark:schedulers"  # each with the time until which it counts as present
_EVERY_SECONDS = 5  # a host may miss three, and a dead one still shows within 20 s


def announce(broker: Broker) -> Rounds:
    while True:
        with broker.reaching() as redis:
            now, _ = redis.time()
            redis.zadd(_HOSTS, {socket.gethostname(): now + 4 * _EVERY_SECONDS})
            redis.zremrangebyscore(_HOSTS, 0, now)
        yield _EVERY_SECONDS


def hosts(broker: Broker) -> list[str]:
    with broker.reaching() as redis:
        present = redis.zrangebyscore(_HOSTS, redis.time()[0], "+inf")
    return sorted(host.decode(errors="replace") for host in present if isinstance(host, bytes))
