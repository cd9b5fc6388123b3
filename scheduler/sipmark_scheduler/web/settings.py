"""What the operator may set for the HTTP service."""

from pydantic import Field, SecretStr, field_validator

from sipmark.pdf.limits import MOST_FILE_BYTES
from sipmark.runtime.settings import EnvironmentSettings
from sipmark_scheduler.dispatch.webhooks import http_url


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
        url = http_url(given)
        if url.raw_path != b"/" or url.userinfo or url.fragment:
            raise ValueError("it must be a scheme and a host, like https://marks.example.com")
        return f"{url.scheme}://{url.netloc.decode()}"
