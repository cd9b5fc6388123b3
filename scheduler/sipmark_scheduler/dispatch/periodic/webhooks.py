"""Tell the configured addresses of finished jobs and ended audits."""

from sipmark_scheduler.dispatch.webhooks.sending import start_sending
from sipmark_scheduler.embedded.stack import Stack
from sipmark_scheduler.web.settings import WebhookSettings


def run(stack: Stack) -> None:
    start_sending(stack, WebhookSettings.load())
