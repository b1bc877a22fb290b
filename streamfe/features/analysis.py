"""The options that say how a frame of samples becomes static features.

A model belongs to one `Analysis`. Defaults are part of fingerprints and models: never change one.
"""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

MAX_FFT_SIZE = 4096


class Analysis(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    feature: Literal["mfcc", "fbank"] = Field("mfcc", description="The family of features.")
    analysis_rate: int = Field(
        16000, ge=8000, le=48000, description="The rate in Hz that audio is resampled to."
    )
    window_ms: float = Field(25.0, ge=5, le=128, description="The length of a frame.")
    hop_ms: float = Field(10.0, ge=2.5, le=100, description="The step from frame to frame.")
    edges: Literal["snip", "pad", "reflect"] = Field(
        "snip", description="Whole windows only; one more, zero-padded; or centred and mirrored."
    )
    remove_dc: bool = Field(False, description="Subtract each frame's mean.")
    preemphasis: float = Field(0.97, ge=0, le=1, description="a in x[n] - a x[n-1].")
    preemphasis_scope: Literal["stream", "frame"] = Field(
        "stream", description="Whether a frame's first sample sees the one before it."
    )
    window: Literal["hamming", "hann", "periodic-hann", "povey", "rectangular"] = Field(
        "hamming", description="The taper."
    )
    fft_size: int | None = Field(
        None,
        ge=64,
        le=MAX_FFT_SIZE,
        multiple_of=16,
        description="By default the first power of two that holds the window.",
    )
    bank: Literal["kaldi", "sphinx", "slaney"] = Field(
        "kaldi", description="Whose mel scale and triangles."
    )
    bands: int = Field(23, ge=4, le=256, description="The number of filters.")
    low_hz: float = Field(20.0, ge=0, le=24000, description="The lower edge of the bank.")
    high_hz: float | None = Field(
        None, gt=0, le=24000, description="Its upper edge; by default half the analysis rate."
    )
    noise_removal: bool = Field(False, description="PocketSphinx's suppression of steady noise.")
    log: Literal["kaldi", "sphinx", "whisper"] = Field(
        "kaldi", description="Whose logarithm: its base, floor and sample scale."
    )
    cepstra: int = Field(13, ge=1, le=128, description="How many are kept, c0 included.")
    lifter: float = Field(22.0, ge=0, le=1000, description="L in 1 + L/2 sin(πn/L); 0 for none.")
    energy: bool = Field(False, description="Replace c0 by the frame's log energy.")

    @property
    def window_samples(self) -> int:
        return round(self.window_ms * self.analysis_rate / 1000)

    @property
    def hop_samples(self) -> int:
        return round(self.hop_ms * self.analysis_rate / 1000)

    @property
    def frame_rate(self) -> float:
        return self.analysis_rate / self.hop_samples

    @property
    def fft_points(self) -> int:
        return self.fft_size or 1 << (self.window_samples - 1).bit_length()

    @property
    def top_hz(self) -> float:
        return self.high_hz or self.analysis_rate / 2

    @property
    def static_dim(self) -> int:
        return self.bands if self.feature == "fbank" else self.cepstra

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if not self.window_samples <= self.fft_points <= MAX_FFT_SIZE:
            raise ValueError(
                f"the window has {self.window_samples} samples, and fft_size must hold them all "
                f"(at most {MAX_FFT_SIZE}): raise fft_size or lower window_ms"
            )
        if not self.low_hz < self.top_hz <= self.analysis_rate / 2:
            raise ValueError("low_hz must be below high_hz, and that at most half of analysis_rate")
        if self.feature == "mfcc" and self.cepstra > self.bands:
            raise ValueError(f"{self.bands} bands give at most as many cepstra: lower cepstra")
        return self
