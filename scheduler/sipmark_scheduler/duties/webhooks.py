"""Tell the configured addresses of finished jobs and ended audits."""

from sipmark_scheduler.stack import Stack
from sipmark_scheduler.web.settings import WebhookSettings
from sipmark_scheduler.web.webhooks.sending import start_sending


def run(stack: Stack) -> None:
    start_sending(stack, WebhookSettings.load())
