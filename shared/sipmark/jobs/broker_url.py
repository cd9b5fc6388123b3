"""SIPMARK_BROKER_URL, read once for two clients.

redis-py and Celery's kombu each have their own options and their own spelling of them. A URL may
use either, and both clients are set up from what is read here.
"""

import re
import ssl
from typing import Any
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from sipmark.errors import UsageError

_DEFAULTS = {"socket_connect_timeout": 5, "socket_timeout": 30}
_TRANSPORT_OPTIONS = (
    *_DEFAULTS,
    *("health_check_interval", "socket_keepalive", "retry_on_timeout", "client_name"),
)
_CERTIFICATE_CHECKS = {
    "required": ssl.CERT_REQUIRED,
    "optional": ssl.CERT_OPTIONAL,
    "none": ssl.CERT_NONE,
}


class BrokerUrl:
    def __init__(self, url: str) -> None:
        url = re.sub(r"(?<=[?&])virtual_host=", "db=", url.replace("redis+socket://", "unix://", 1))
        try:
            self._options: dict[str, Any] = _DEFAULTS | parse_url(url)  # type: ignore[no-untyped-call]
            if url.startswith("rediss://"):  # left to itself, Celery would check no certificate
                check = self._options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
                self._options["ssl_cert_reqs"] = _CERTIFICATE_CHECKS[check]
        except (ValueError, KeyError):
            remedy = "Write it like redis://host:6379/0."
            raise UsageError("SIPMARK_BROKER_URL cannot be understood", remedy) from None
        if "path" in self._options:
            self._options.pop("socket_keepalive", None)  # means nothing to a local socket

    def client(self) -> redis.Redis:
        options: dict[str, Any] = {**self._options, "retry": Retry(NoBackoff(), 1)}
        pool = redis.ConnectionPool(**options)
        try:
            pool.connection_class(**pool.connection_kwargs)  # connects to nothing yet
        except (TypeError, redis.RedisError) as error:
            option = re.search(r"argument '(\w+)'", str(error))
            raise UsageError(
                f"SIPMARK_BROKER_URL has an unusable option: {option[1] if option else error}",
                "Remove it. Options that start with ssl_ need rediss://.",
            ) from None
        return redis.Redis.from_pool(pool)

    def celery_settings(self) -> dict[str, Any]:
        options = self._options
        transport = {name: options[name] for name in _TRANSPORT_OPTIONS if name in options}
        tls = {name: value for name, value in options.items() if name.startswith("ssl_")}
        return {
            # CELERY_BROKER_URL, set for some other program, would win over plain `broker_url`.
            "broker_read_url": self._without_options(),
            "broker_write_url": self._without_options(),
            "broker_transport_options": {"sep": ":", **transport},
            "broker_use_ssl": tls or False,
        }

    def _without_options(self) -> str:
        options, database = self._options, self._options.get("db", 0)
        user, password = (
            quote(options.get(name, ""), safe="") for name in ("username", "password")
        )
        login = f"{user}:{password}@" if user or password else ""
        if "path" in options:
            return f"redis+socket://{login}{quote(options['path'])}?virtual_host={database}"
        host = options.get("host", "localhost")
        address = f"[{host}]" if ":" in host else host
        return f"redis://{login}{address}:{options.get('port', 6379)}/{database}"
