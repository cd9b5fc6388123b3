"""What every route works with, and what the operator may set for the HTTP service."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request
from pydantic import Field, SecretStr, field_validator
from starlette.concurrency import run_in_threadpool

from sipmark.app.system import System
from sipmark.ledger.database import Ledger
from sipmark.pdf.open.refusals import MOST_FILE_BYTES
from sipmark_scheduler.operations.addresses import PublicAddress
from sipmark_scheduler.operations.delivery import Delivery
from sipmark_scheduler.operations.jobs import Service
from sipmark_scheduler.operations.waiting import JobWatcher
from sipmark_scheduler.service.mail_server import MailSettings
from sipmark_scheduler.service.webhooks import WebhookSettings
from sipmark_scheduler.web.middleware import Credentials


class WebSettings(PublicAddress):
    api_token: SecretStr | None = None
    upload_mb: int = Field(MOST_FILE_BYTES >> 20, ge=1)
    sign_in_hours: float = Field(12, gt=0, le=24 * 365)

    @field_validator("api_token")
    @classmethod
    def _fits_a_header(cls, given: SecretStr | None) -> SecretStr | None:
        if given is None:
            return None
        token = given.get_secret_value().strip()
        if not (token and token.isascii() and token.isprintable()):
            raise ValueError("it must be printable ASCII, to fit in a header")
        return SecretStr(token)


@dataclass(frozen=True)
class Site:
    service: Service
    settings: WebSettings
    webhooks: WebhookSettings
    credentials: Credentials
    watcher: JobWatcher
    delivery: Delivery
    mail: MailSettings = field(default_factory=MailSettings.load)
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
