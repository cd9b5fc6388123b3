"""What every route works with."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from sipmark.ledger.database import Ledger
from sipmark.system import System
from sipmark_scheduler.service import Service
from sipmark_scheduler.web.credentials import Credentials
from sipmark_scheduler.web.settings import WebhookSettings, WebSettings


@dataclass(frozen=True)
class Site:
    service: Service
    settings: WebSettings
    webhooks: WebhookSettings
    credentials: Credentials

    @property
    def system(self) -> System:
        return self.service.system

    @property
    def ledger(self) -> Ledger:
        return self.system.ledger

    def origin(self, request: Request) -> str:
        """Where outsiders reach this server."""
        return self.settings.public_url or str(request.base_url).rstrip("/")


async def site_of(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


Here = Annotated[Site, Depends(site_of)]
