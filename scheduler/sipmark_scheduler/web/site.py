"""What every route works with."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from sipmark.installation.system import System
from sipmark.ledger.database import Ledger
from sipmark_scheduler.dispatch.webhooks import WebhookSettings
from sipmark_scheduler.operations.service import Service
from sipmark_scheduler.web.credentials import Credentials
from sipmark_scheduler.web.settings import WebSettings


@dataclass(frozen=True)
class Site:
    service: Service
    settings: WebSettings
    webhooks: WebhookSettings
    credentials: Credentials
    _write_lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def system(self) -> System:
        return self.service.system

    @property
    def ledger(self) -> Ledger:
        return self.system.ledger

    def write_lock(self) -> AbstractContextManager[object]:
        """For frequent writes. SQLite lets those who wait sleep, and newcomers pass them."""
        return self._write_lock if self.ledger.is_sqlite else nullcontext()

    def origin(self, request: Request) -> str:
        """Where outsiders reach this server."""
        return self.settings.public_url or str(request.base_url).rstrip("/")


async def site_of(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


CurrentSite = Annotated[Site, Depends(site_of)]
