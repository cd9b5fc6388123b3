"""The HTTP API, the console and webhooks: `sipmark serve`."""
