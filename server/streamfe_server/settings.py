"""What an operator can set: by keyword, by flag, or as STREAMFE_* environment variables."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from streamfe.data import bundled_models
from streamfe.errors import OptionError, first_problem
from streamfe_server import defaults


def _split(value: object) -> object:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


_Commas = BeforeValidator(_split)
_Seconds = Annotated[float, Field(gt=0, le=86_400)]
_Count = Annotated[int, Field(ge=0, le=1_000_000)]
_Bytes = Annotated[int, Field(ge=1024, le=2**32)]


class Settings(BaseSettings):
    """docs/deployment.md describes each. Limits hold per worker."""

    model_config = SettingsConfigDict(env_prefix="STREAMFE_", env_ignore_empty=True, frozen=True)

    host: str = defaults.HOST
    port: int = Field(defaults.PORT, ge=0, le=65535)
    workers: int = Field(defaults.WORKERS, ge=1, le=256)
    redis: SecretStr | None = None
    model: Annotated[tuple[str, ...], NoDecode, _Commas] = ()

    token: Annotated[tuple[SecretStr, ...], NoDecode, _Commas] = ()
    no_auth: bool = False
    twilio_auth_token: Annotated[tuple[SecretStr, ...], NoDecode, _Commas] = ()
    public_url: str | None = Field(None, pattern=r"^(https?|wss?)://[^/?#\s]+[^?#\s]*$")
    allow_origin: Annotated[tuple[str, ...], NoDecode, _Commas] = ()
    allow_host: Annotated[tuple[str, ...], NoDecode, _Commas] = ()
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    max_streams: _Count = defaults.MAX_STREAMS
    max_subscribers: _Count = defaults.MAX_SUBSCRIBERS
    max_uploads: _Count = defaults.MAX_UPLOADS
    max_message_bytes: _Bytes = defaults.MAX_MESSAGE_BYTES
    max_upload_bytes: _Bytes = defaults.MAX_UPLOAD_BYTES
    max_upload_seconds: _Seconds = defaults.MAX_UPLOAD_SECONDS
    max_held_frames: int = Field(defaults.MAX_HELD_FRAMES, ge=1, le=1_000_000)
    backlog_frames: int = Field(defaults.BACKLOG_FRAMES, ge=1, le=1_000_000)
    idle_seconds: _Seconds = defaults.IDLE_SECONDS
    stall_seconds: _Seconds = defaults.STALL_SECONDS
    drain_seconds: float = Field(defaults.DRAIN_SECONDS, ge=0, le=86_400)

    check_audio: Literal["published", "all", "none"] = defaults.CHECK_AUDIO
    log_level: Literal["info", "warning", "error"] = defaults.LOG_LEVEL
    log_format: Literal["auto", "text", "json"] = defaults.LOG_FORMAT

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def model_paths(self) -> dict[str, Path]:
        """The operator's models by the names that clients use: NAME=PATH, or a file's stem."""
        paths = {}
        for entry in self.model:
            name, equals, path = entry.partition("=")
            file = Path(path if equals else entry).expanduser().absolute()
            paths[name if equals else file.stem] = file
        return paths

    @field_validator("token", "twilio_auth_token")
    @classmethod
    def _tokens_fit_a_header(cls, tokens: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        if not all(re.fullmatch(r"[!-~]{1,512}", token.get_secret_value()) for token in tokens):
            raise ValueError("a token is 1 to 512 ASCII characters, without spaces")
        return tokens

    @field_validator("redis")
    @classmethod
    def _redis_is_a_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not re.match(r"(rediss?|unix)://", url.get_secret_value()):
            raise ValueError("give a URL such as redis://localhost:6379")
        return url

    @field_validator("allow_origin")
    @classmethod
    def _origins_are_whole(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        origins = tuple(origin.lower().rstrip("/") for origin in origins)
        if not all(re.fullmatch(r"[a-z][a-z+.-]*://[^/*]+", origin) for origin in origins):
            raise ValueError("an origin is a scheme and a host, such as https://app.example.com")
        return origins

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if not (self.on_loopback or self.token or self.no_auth):
            raise ValueError(
                f"other machines can reach {self.host!r}: require a token with --token or "
                "STREAMFE_TOKEN, or let anyone in with --no-auth or STREAMFE_NO_AUTH=1"
            )
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key needs --tls-cert")
        if len(self.model_paths.keys() - bundled_models().keys()) < len(self.model):
            raise ValueError(
                "a model has the name of another, or of a bundled one: use --model NAME=PATH"
            )
        return self


def load_settings(**flags: Any) -> Settings:
    """Settings from the flags that were given, then the environment, then the defaults."""
    given = {name: value for name, value in flags.items() if value not in (None, (), [])}
    try:
        return Settings(**given)
    except ValidationError as error:
        name, message, *_ = first_problem(error)  # what was given stays out: it may be a secret
        if name:
            where = f"--{name.replace('_', '-')}" if name in given else f"STREAMFE_{name.upper()}"
            message = f"{where}: {message}"
        raise OptionError(message) from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
