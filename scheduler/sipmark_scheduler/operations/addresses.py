"""Web addresses in settings, and the one at which people reach this installation."""

import httpx
from pydantic import field_validator

from sipmark.app.settings import EnvironmentSettings


class PublicAddress(EnvironmentSettings):
    public_url: str | None = None

    @field_validator("public_url")
    @classmethod
    def _origin(cls, given: str | None) -> str | None:
        if given is None:
            return None
        url = http_url(given)
        if url.raw_path != b"/" or url.userinfo or url.fragment:
            raise ValueError("it must be a scheme and a host, like https://marks.example.com")
        return f"{url.scheme}://{url.netloc.decode()}"


def http_url(given: str) -> httpx.URL:
    try:
        url = httpx.URL(given)
        usable = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise ValueError("an address must start with http:// or https:// and name a host")
    return url
