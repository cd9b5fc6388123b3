"""What the operator may set for the HTTP service."""

from typing import Annotated

import httpx
from pydantic import Field, SecretStr, ValidationInfo, field_validator
from pydantic_settings import NoDecode

from sipmark.pdf.limits import MOST_FILE_BYTES
from sipmark.runtime.settings import EnvironmentSettings

SHORTEST_SECRET = 16


class WebSettings(EnvironmentSettings):
    api_token: SecretStr | None = None
    public_url: str | None = None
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

    @field_validator("public_url")
    @classmethod
    def _origin(cls, given: str | None) -> str | None:
        if given is None:
            return None
        url = _http_url(given)
        if url.raw_path != b"/" or url.userinfo or url.fragment:
            raise ValueError("it must be a scheme and a host, like https://marks.example.com")
        return f"{url.scheme}://{url.netloc.decode()}"


class WebhookSettings(EnvironmentSettings):
    webhook_urls: Annotated[tuple[str, ...], NoDecode] = Field((), repr=False)
    webhook_secret: SecretStr = Field(SecretStr(""), validate_default=True)
    webhook_seconds: float = Field(10, gt=0, le=600)

    @field_validator("webhook_urls", mode="before")
    @classmethod
    def _addresses(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        urls = (str(_http_url(one.strip())) for one in given.split(",") if one.strip())
        return tuple(dict.fromkeys(urls))

    @field_validator("webhook_secret")
    @classmethod
    def _long_enough(cls, secret: SecretStr, others: ValidationInfo) -> SecretStr:
        if others.data.get("webhook_urls") and len(secret) < SHORTEST_SECRET:
            raise ValueError(f"webhooks need a secret of {SHORTEST_SECRET} characters or more")
        return secret


def _http_url(given: str) -> httpx.URL:
    try:
        url = httpx.URL(given)
        usable = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        usable = False
    if not usable:
        raise ValueError("an address must start with http:// or https:// and name a host")
    return url
