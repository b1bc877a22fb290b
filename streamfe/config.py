"""Every option, under the one name that keywords, `--set` and query strings share."""

import logging
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from streamfe.analysis import Analysis, split_numbers
from streamfe.errors import OptionError, first_problem
from streamfe.frames import MAX_SPLIT_ROWS

MAX_HELD_FRAMES = 360_000
MAX_DIM = 4096
FILE_OPTIONS = ("model", "detector_model", "cmvn")  # each names a file
Compensation = Literal["none", "sdcn", "fcdcn", "mfcdcn", "imfcdcn", "cdcn", "bsdcn", "neural"]


class Config(Analysis, frozen=True):
    """An analysis and all that follows it. Defaults are part of fingerprints: never change one."""

    audio: bool = Field(False, description="Also give the audio that the features are made from.")
    dither: float = Field(
        0.0, ge=0, le=1000, description="The deviation of added noise, in 16-bit steps."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="The dither's seed.")
    track_silence: bool = Field(
        False, description="Let noise removal adapt to digital silence, as PocketSphinx does."
    )
    dereverb: Literal["none", "wpe"] = Field(
        "none", description="Remove a room's late echoes, by weighted prediction error."
    )
    adapt_to: Literal["sound", "speech"] = Field(
        "sound", description="What means and models adapt to: any sound, or the detector's speech."
    )
    cmn: Literal["none", "running", "sliding", "utterance"] = Field(
        "none", description="Which mean is subtracted."
    )
    cmn_variance: bool = Field(False, description="Also divide by the standard deviation.")
    cmn_unbiased: bool = Field(False, description="Divide an utterance's variance by frames - 1.")
    cmn_epsilon: float = Field(0.0, ge=0, le=1e6, description="Add this to that variance.")
    cmn_muted: bool = Field(
        False, description="Count digital silence in an utterance's mean, as other toolkits do."
    )
    cmn_frames: int = Field(1000, ge=10, le=360_000, description="The running mean's memory.")
    cmn_window: int = Field(600, ge=10, le=6000, description="The sliding window, in frames.")
    cmn_prior: tuple[float, ...] | None = Field(
        None,
        max_length=256,
        description="The mean to start from, comma-separated; by default the model's, if any.",
    )
    cmn_prior_frames: int = Field(
        30, ge=0, le=6000, description="How many frames that prior counts as."
    )
    compensation: Compensation = Field("none", description="How the environment is undone.")
    model: str | None = Field(
        None, max_length=4096, description="A model file, or the name of a bundled model."
    )
    environment: str | None = Field(
        None, max_length=64, description="The fixed environment of sdcn and fcdcn."
    )
    environment_frames: int = Field(
        400, ge=10, le=360_000, description="The memory of imfcdcn's distortions."
    )
    rasta: Literal["none", "highpass", "bandpass"] = Field(
        "none", description="The filter over time."
    )
    rasta_pole: float | None = Field(
        None, ge=0, le=0.9999, description="By default 0.97 for highpass and 0.94 for bandpass."
    )
    deltas: int = Field(0, ge=0, le=2, description="How many time derivatives are appended.")
    delta_mode: Literal["causal", "centered", "difference"] = Field(
        "causal", description="Which frames they are taken from."
    )
    delta_window: int = Field(2, ge=1, le=10, description="Half of their span, in frames.")
    stack_frames: int = Field(1, ge=1, le=32, description="How many frames are joined in a row.")
    stack_stride: int = Field(1, ge=1, le=32, description="The frames from one row to the next.")
    stack_before: int = Field(
        0, ge=0, le=31, description="How many of a row's frames lie before its own time."
    )
    stack_padding: Literal["edge", "zeros"] = Field(
        "edge", description="What stands for the frames beyond an utterance's ends."
    )
    cmvn: str | None = Field(
        None, max_length=4096, description="A file of global statistics: Kaldi, WeNet or FunASR."
    )
    cmvn_variance: bool = Field(True, description="Apply that file's variances too.")
    max_held_frames: int = Field(
        12_000,
        ge=1,
        le=MAX_HELD_FRAMES,
        description="How many frames cmn=utterance and mfcdcn hold; then the oldest leave.",
    )
    detector: Literal["energy", "learned"] = Field(
        "energy", description="What finds speech: any sound above the noise floor, or a network."
    )
    detector_model: str | None = Field(
        None, max_length=4096, description="A learned detector's file, in place of the bundled one."
    )
    speech_threshold: float = Field(
        0.5, gt=0, le=1, description="The probability that counts as speech."
    )
    min_speech_ms: float = Field(
        30.0, ge=0, le=5000, description="The shortest speech that starts an utterance."
    )
    pause_ms: float = Field(600.0, ge=0, le=60_000, description="The pause that ends one.")
    max_speech_ms: float | None = Field(
        None, ge=100, le=600_000, description="The longest utterance; a longer one is split."
    )

    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            field, reason, given, _ = first_problem(error)
            culprit = f"{field} cannot be {given!r:.80}: " if field else ""
            raise OptionError(culprit + reason) from None
        for notice in self.notices:
            logging.getLogger("streamfe").warning(notice)

    @property
    def notices(self) -> list[str]:
        """A sentence for each option that is set and has no effect."""
        adapts = self.compensation not in ("none", "cdcn")  # those all start with a running mean
        prior = adapts or self.cmn in ("running", "sliding"), "cmn=running or cmn=sliding"
        spread = self.cmn == "utterance" and self.cmn_variance, "cmn=utterance and cmn_variance"
        needs = {
            "seed": (self.dither > 0, "dither"),
            "cmn_frames": (adapts or self.cmn == "running", "cmn=running"),
            "cmn_unbiased": spread,
            "cmn_epsilon": spread,
            "cmn_muted": (self.cmn == "utterance", "cmn=utterance"),
            "cmvn_variance": (self.cmvn is not None, "cmvn"),
            "stack_padding": (self.stack_frames > 1, "stack_frames"),
            "cmn_window": (self.cmn == "sliding", "cmn=sliding"),
            "cmn_prior": prior,
            "cmn_prior_frames": prior,
            "environment_frames": (self.compensation == "imfcdcn", "compensation=imfcdcn"),
            "delta_mode": (self.deltas > 0, "deltas"),
            "delta_window": (self.deltas > 0, "deltas"),
            "band_rasta_pole": (self.band_rasta != "none", "band_rasta"),
            "band_rasta_j": (self.band_rasta == "j", "band_rasta=j"),
            "detector_model": (self.detector == "learned", "detector=learned"),
        }
        notices = []
        for name in self._changed():
            if not self.takes(name):
                notices.append(f"{name} has no effect on {self.feature} features")
            elif name in needs and not needs[name][0]:
                notices.append(f"{name} has no effect without {needs[name][1]}")
        return notices

    @property
    def frame_dim(self) -> int:
        """The values of one frame, before any stacking."""
        return self.static_dim * (1 + self.deltas)

    @property
    def dim(self) -> int:
        return self.frame_dim * self.stack_frames

    @property
    def frame_rate(self) -> float:
        """Rows a second."""
        return self.hop_rate / self.stack_stride

    @property
    def max_speech_rows(self) -> int:
        """`max_speech_ms` in rows, or 0 for no limit."""
        return int((self.max_speech_ms or 0) * self.frame_rate / 1000 + 1e-9)

    @property
    def analysis(self) -> dict[str, Any]:
        """What a model must agree with: the analysis options that differ from their defaults."""
        return self.model_dump(
            mode="json", include=set(Analysis.model_fields), exclude_defaults=True
        )

    @field_validator(*FILE_OPTIONS, mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, Path) else value

    _split_prior = field_validator("cmn_prior", mode="before")(split_numbers)

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.cmn_variance and self.cmn == "none":
            raise ValueError("cmn_variance needs a mean: set cmn to running, sliding or utterance")
        if self.cmn_prior is not None and (
            len(self.cmn_prior) != self.static_dim or max(map(abs, self.cmn_prior)) > 1e6
        ):
            raise ValueError(f"cmn_prior must be {self.static_dim} numbers within ±1e6")
        if self.stack_before >= self.stack_frames:
            raise ValueError("stack_before must be below stack_frames")
        if self.dim > MAX_DIM:
            raise ValueError(f"a row holds at most {MAX_DIM} values: lower stack_frames")
        if self.max_speech_ms and not 1 <= self.max_speech_rows <= MAX_SPLIT_ROWS:
            row_ms = 1000 / self.frame_rate
            raise ValueError(
                f"max_speech_ms must be from {row_ms:g} to {MAX_SPLIT_ROWS * row_ms:g} "
                f"with rows {row_ms:g} ms apart"
            )
        if self.rasta_pole is not None and self.rasta == "none":
            raise ValueError("rasta_pole needs a filter: set rasta to highpass or bandpass")
        if self.environment is not None and self.compensation not in ("sdcn", "fcdcn"):
            raise ValueError("only sdcn and fcdcn take a fixed environment: set compensation")
        return self
