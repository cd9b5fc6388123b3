"""What every route works with."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool

from sipmark.installation.system import System
from sipmark.ledger.database import Ledger
from sipmark_scheduler.dispatch.webhooks import WebhookSettings
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.service import Service
from sipmark_scheduler.operations.waiting import JobWatcher
from sipmark_scheduler.web.credentials import Credentials
from sipmark_scheduler.web.settings import WebSettings


@dataclass(frozen=True)
class Site:
    service: Service
    settings: WebSettings
    webhooks: WebhookSettings
    credentials: Credentials
    watcher: JobWatcher
    delivery: Delivery
    # A download may wait for a worker, and must not take the threads that all requests need.
    download_threads: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(64))

    @property
    def system(self) -> System:
        return self.service.system

    @property
    def ledger(self) -> Ledger:
        return self.system.ledger

    async def wait_for(self, job: int, seconds: float) -> None:
        """Until the job is done or the time is up. It holds no thread meanwhile."""
        with self.watcher.watching(job) as ended:
            if seconds and not await run_in_threadpool(self.watcher.is_settled, job):
                await asyncio.wait([asyncio.wrap_future(ended)], timeout=seconds)

    def origin(self, request: Request) -> str:
        """Where outsiders reach this server."""
        return self.settings.public_url or str(request.base_url).rstrip("/")


async def site_of(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


CurrentSite = Annotated[Site, Depends(site_of)]
