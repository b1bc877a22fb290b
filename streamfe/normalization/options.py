"""The options of the stages in this folder."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from streamfe.options import COMMA_SEPARATED, Needs, Options

MAX_HELD_FRAMES = 360_000


def _has_running_mean(config: Any) -> bool:
    """Every compensation but CDCN starts with one."""
    return config.cmn == "running" or config.compensation not in ("none", "cdcn")


_PRIOR = Needs("cmn=running or cmn=sliding", lambda c: _has_running_mean(c) or c.cmn == "sliding")
_UTTERANCE_VARIANCE = Needs(
    "cmn=utterance and cmn_variance", lambda c: c.cmn == "utterance" and c.cmn_variance
)


class NoiseRemovalOptions(Options, frozen=True):
    """`noise.py`, for families that have band energies."""

    noise_removal: bool = Field(False, description="PocketSphinx's suppression of steady noise.")


class SilenceOptions(Options, frozen=True):
    """`noise.py` too. It is no part of an analysis, so a model works with either value."""

    track_silence: bool = Field(
        False, description="Let noise removal adapt to digital silence, as PocketSphinx does."
    )


class CmnOptions(Options, frozen=True):
    """The means of `cmn.py`."""

    cmn: Literal["none", "running", "sliding", "utterance"] = Field(
        "none", description="Which mean is subtracted."
    )
    cmn_variance: bool = Field(False, description="Also divide by the standard deviation.")
    cmn_unbiased: Annotated[bool, _UTTERANCE_VARIANCE] = Field(
        False, description="Divide an utterance's variance by frames - 1."
    )
    cmn_epsilon: Annotated[float, _UTTERANCE_VARIANCE] = Field(
        0.0, ge=0, le=1e6, description="Add this to that variance."
    )
    cmn_muted: Annotated[bool, Needs("cmn=utterance", lambda c: c.cmn == "utterance")] = Field(
        False, description="Count digital silence in an utterance's mean, as other toolkits do."
    )
    cmn_frames: Annotated[int, Needs("cmn=running", _has_running_mean)] = Field(
        1000, ge=10, le=360_000, description="The running mean's memory."
    )
    cmn_window: Annotated[int, Needs("cmn=sliding", lambda c: c.cmn == "sliding")] = Field(
        600, ge=10, le=6000, description="The sliding window, in frames."
    )
    cmn_prior: Annotated[tuple[float, ...] | None, COMMA_SEPARATED, _PRIOR] = Field(
        None,
        max_length=256,
        description="The mean to start from, comma-separated; by default the model's, if any.",
    )
    cmn_prior_frames: Annotated[int, _PRIOR] = Field(
        30, ge=0, le=6000, description="How many frames that prior counts as."
    )
    max_held_frames: int = Field(
        12_000,
        ge=1,
        le=MAX_HELD_FRAMES,
        description="How many frames cmn=utterance and mfcdcn hold; then the oldest leave.",
    )

    @model_validator(mode="after")
    def _variance_has_a_mean(self) -> Self:
        if self.cmn_variance and self.cmn == "none":
            raise ValueError("cmn_variance needs a mean: set cmn to running, sliding or utterance")
        return self


class CmvnOptions(Options, frozen=True):
    """The fixed statistics of `cmn.py`."""

    cmvn: str | None = Field(
        None, max_length=4096, description="A file of global statistics: Kaldi, WeNet or FunASR."
    )
    cmvn_variance: Annotated[bool, Needs("cmvn", lambda c: c.cmvn is not None)] = Field(
        True, description="Apply that file's variances too."
    )


class RastaOptions(Options, frozen=True):
    """`rasta.py`."""

    rasta: Literal["none", "highpass", "bandpass"] = Field(
        "none", description="The filter over time."
    )
    rasta_pole: float | None = Field(
        None, ge=0, le=0.9999, description="By default 0.97 for highpass and 0.94 for bandpass."
    )

    @model_validator(mode="after")
    def _pole_has_a_filter(self) -> Self:
        if self.rasta_pole is not None and self.rasta == "none":
            raise ValueError("rasta_pole needs a filter: set rasta to highpass or bandpass")
        return self
