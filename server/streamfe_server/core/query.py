"""From a query string to a front end. Nothing that a client says is ever opened as a file."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from streamfe import FrontEnd
from streamfe.audio.pcm import SAMPLE_BYTES
from streamfe.compensation.model import model_for
from streamfe.compensation.options import Compensation
from streamfe.config import FILE_OPTIONS, Config
from streamfe.data import bundled_models
from streamfe.errors import ModelError, OptionError, StreamfeError, first_problem
from streamfe.presets import for_features_alone, resolve
from streamfe.protocol import ServiceError
from streamfe.warmup import build_aside
from streamfe_server.settings import Settings

NAME_RULE = "a stream's name is 1 to 128 printable characters, and not . or .."
COMPRESSED = ("container", "opus")  # the encodings that carry their own rate
_USUAL_RATE = 48000


class Query(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def parse(cls, pairs: Iterable[tuple[str, str]]) -> Self:
        fields: dict[str, str] = {}
        for name, value in pairs:
            if fields.setdefault(name, value) != value:
                raise OptionError(f"the query gives {name!r} twice")
        if "token" in fields:
            raise OptionError("a token goes in the Authorization header: proxies log the query")
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            problem = first_problem(error)
            if problem.is_missing:
                raise OptionError(
                    "the query must give the audio's rate: sample_rate=16000"
                ) from None
            raise OptionError(f"{problem.field or 'query'}: {problem.reason}") from None


class FrontEndQuery(Query):
    """Every parameter that is not a field is an option of the preset."""

    model_config = ConfigDict(extra="allow")

    preset: str = Field("robust", description="A name from /v1/presets.")
    dtype: Literal["float32", "float16"] = "float32"
    fingerprint: str | None = Field(None, description="Refuse a front end with any other.")


class ExtractQuery(FrontEndQuery):
    channel: int | None = Field(None, description="One channel of the file, not their mean.")
    reference_channel: int | None = Field(None, description="What a loudspeaker played.")
    track: str | None = Field(None, max_length=64, description="A number from 0, or a language.")
    encoding: str | None = Field(None, description="Of telephone audio that has no header.")


class StreamQuery(FrontEndQuery):
    sample_rate: int
    encoding: str = "s16le"
    channels: int = 1
    channel: int | None = None
    reference_channel: int | None = None
    track: str | None = Field(None, max_length=64)
    name: str | None = None
    key: str | None = Field(None, min_length=16, max_length=128)
    trace: bool = False
    timed_events: bool = True

    @model_validator(mode="before")
    @classmethod
    def _rate_of_compressed_audio(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Opus is decoded at 48 kHz whatever went in. A container's header may correct the rate."""
        if fields.get("encoding") == "opus":
            return fields | {"sample_rate": _USUAL_RATE}
        return (
            {"sample_rate": _USUAL_RATE} | fields
            if fields.get("encoding") in COMPRESSED
            else fields
        )

    @model_validator(mode="after")
    def _only_containers_have_tracks(self) -> Self:
        if self.track is not None and self.encoding != "container":
            raise ValueError("track needs encoding=container")
        return self

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, encoding: str) -> str:
        if encoding not in (known := (*SAMPLE_BYTES, *COMPRESSED)):
            raise ValueError(f"unknown encoding {encoding!r:.40}: use {', '.join(known)}")
        return encoding

    @field_validator("name")
    @classmethod
    def _fits_a_path(cls, name: str | None) -> str | None:
        if name is not None and not is_stream_name(name):
            raise ValueError(NAME_RULE)
        return name


class SubscriptionQuery(Query):
    trace: bool = False
    stream_id: str | None = Field(None, pattern=r"^[0-9a-f]{32}$")
    start: int | None = Field(None, ge=0, lt=2**63)
    epoch: int | None = Field(None, ge=0, lt=2**63)
    sample: int | None = Field(None, ge=0, lt=2**63)


def is_stream_name(name: str) -> bool:
    return 0 < len(name) <= 128 and name.isprintable() and not re.fullmatch(r"\.\.?", name)


def compensations_for(config: Config) -> list[str]:
    """Those for which the preset has a model, made on its own analysis."""
    possible = []
    for method in get_args(Compensation):
        # These two also need an environment, and can be used wherever the one that picks it can.
        tried = "imfcdcn" if method in ("sdcn", "fcdcn") else method
        with suppress(StreamfeError):
            model_for(config.model_copy(update={"compensation": tried}))
            possible.append(method)
    return possible


class Catalogue:
    """The front ends that clients of this server can ask for."""

    def __init__(self, settings: Settings) -> None:
        self._max_held_frames = settings.max_held_frames
        bundled = {name: name for name in bundled_models()}
        self._files = {name: str(path) for name, path in settings.model_paths.items()}
        self.models = bundled | self._files
        self._names = {path: name for name, path in self.models.items()}

    def build(self, query: FrontEndQuery, sample_rate: int, *, trace: bool = False) -> FrontEnd:
        """May read a model or compile, so it belongs on a thread."""
        options: dict[str, Any] = dict(query.model_extra or {})
        for option in options.keys() & FILE_OPTIONS:  # in the library a path, and here only a name
            offered = self.models if option == "model" else self._files
            if options[option] not in offered:
                names = ", ".join(offered) or "none: it must be started with --model FILE"
                raise ModelError(f"{option}: this server's models are {names}")
            options[option] = offered[options[option]]
        config = resolve(query.preset, options)
        if isinstance(query, ExtractQuery):  # its answer has no marks
            config = for_features_alone(config)
        holds = config.cmn == "utterance" or config.compensation == "mfcdcn"
        if holds and config.max_held_frames > self._max_held_frames:
            raise OptionError(
                f"this server holds at most {self._max_held_frames} frames (--max-held-frames): "
                "set max_held_frames to that or less"
            )
        try:
            front_end = build_aside(config, sample_rate, trace=trace)
        except ModelError as error:
            raise ModelError(self._without_paths(str(error))) from None
        if query.fingerprint not in (None, front_end.fingerprint):
            raise ServiceError(
                "wrong_fingerprint",
                f"this front end has the fingerprint {front_end.fingerprint}: its options, "
                "its model or the server's version differ from those expected",
            )
        return front_end

    def public_config(self, front_end: FrontEnd) -> dict[str, Any]:
        """The configuration with its models under the names that clients know."""
        config = front_end.config.model_dump(mode="json")
        for option in FILE_OPTIONS:
            config[option] = self._names.get(config[option], config[option])
        return config

    def _without_paths(self, message: str) -> str:
        for path, name in self._names.items():
            message = message.replace(path, name)
        return message
