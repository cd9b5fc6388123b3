"""What the operator may set, each as an environment variable that starts with SIPMARK_."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from platformdirs import user_data_path
from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from sipmark.errors import UsageError
from sipmark.storage import places

PREFIX = "SIPMARK_"


class EnvironmentSettings(BaseSettings):
    """The base of every group of settings: one prefix, and errors that a person can act on."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    @classmethod
    def load(cls, **overrides: Any) -> Self:
        """Read the environment. An override of None is no override."""
        try:
            return cls(**{name: value for name, value in overrides.items() if value is not None})
        except ValidationError as error:
            # The value is left out, as it may hold a password.
            problem = error.errors()[0]
            name = PREFIX + str(problem["loc"][0]).upper() if problem["loc"] else "A setting"
            cause = problem["msg"].removeprefix("Value error, ")
            raise UsageError(f"{name} is not usable: {cause}", "Correct or unset it.") from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Settings(EnvironmentSettings):
    home: Path = Field(default_factory=lambda: user_data_path("sipmark"))
    database_url: str | None = Field(None, repr=False)
    broker_url: str | None = Field(None, repr=False)
    store: str | None = None
    roots: Annotated[tuple[str, ...], NoDecode] = ()

    concurrency: int = Field(default_factory=_cores, ge=1, le=512)
    lease_seconds: float = Field(30, gt=0)
    job_seconds: float = Field(600, gt=0)
    render_seconds: float = Field(60, ge=0)
    memory_mb: int = Field(4096, ge=256)
    attempts: int = Field(5, ge=1)
    outage_retries: int = Field(20, ge=0)
    window: int = Field(128, ge=1)
    cache_mb: int = Field(4096, ge=0)
    keep_days: float | None = Field(None, ge=0, le=36_500)

    password: SecretStr | None = None
    password_file: Path | None = None

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["json", "text"] = "json"

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return Path(os.path.expanduser(home)).resolve()  # noqa: PTH111 (Path's raises on "~x")

    @field_validator("store")
    @classmethod
    def _place(cls, store: str | None) -> str | None:
        return store and places.locate(store)

    @field_validator("roots", mode="before")
    @classmethod
    def _split(cls, roots: object) -> object:
        if isinstance(roots, str):
            return tuple(root.strip() for root in roots.split(",") if root.strip())
        return roots

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _lower(cls, word: str) -> str:
        return word.lower()

    @field_validator("broker_url")
    @classmethod
    def _redis(cls, url: str | None) -> str | None:
        if url and not url.startswith(("redis://", "rediss://", "redis+socket://", "unix://")):
            raise ValueError("it must start with redis://, rediss:// or redis+socket://")
        return url and url.replace("unix://", "redis+socket://", 1)

    def passwords(self) -> tuple[str, ...]:
        """The passwords to try on a PDF: one a line, from the environment and from the file."""
        text = self.password.get_secret_value() if self.password else ""
        if self.password_file:
            try:
                text += "\n" + self.password_file.read_text(encoding="utf-8-sig")
            except (OSError, UnicodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
                raise UsageError(
                    f"Cannot read the password file {self.password_file}: {cause}",
                    "Give a text file with one password per line.",
                ) from None
        if "\0" in text:
            raise UsageError("The password file is not UTF-8 text", "Save it as UTF-8.")
        return tuple(dict.fromkeys(line for line in text.split("\n") if line))

    @property
    def render_budget(self) -> float:
        """A trace must end, with a verdict, before its job runs out of time."""
        return min(self.render_seconds, self.job_seconds / 2)

    def with_render_seconds(self, seconds: float) -> Self:
        """These settings with so much time for rendering, and a job's limit raised to allow it."""
        if not math.isfinite(seconds):
            raise UsageError("--render-seconds must be a number of seconds", "Give one like 3600.")
        job_seconds = max(self.job_seconds, 2 * seconds)
        return self.model_copy(update={"render_seconds": seconds, "job_seconds": job_seconds})

    def with_passwords_read(self) -> Self:
        """These settings with the password file read in, as it may be a pipe that reads once."""
        password = SecretStr("\n".join(self.passwords()))
        return self.model_copy(update={"password": password, "password_file": None})

    def variables(self) -> dict[str, str]:
        """The environment variables from which another process loads these very settings."""
        values = self.model_dump() | {
            "roots": ",".join(self.roots),
            "password": self.password and self.password.get_secret_value(),
        }
        return {
            PREFIX + name.upper(): "" if value is None else str(value)
            for name, value in values.items()
        }
