"""The options that say how a frame of samples becomes static features.

A model belongs to one `Analysis`. Defaults are part of fingerprints and models: never change one.
"""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from streamfe.families import FAMILIES, families_taking

MAX_FFT_SIZE = 4096
_MAX_QSS_SAMPLES = 1024  # its shortest window passes through a frame's values

if TYPE_CHECKING:
    Feature = str
else:
    Feature = Literal[*FAMILIES]

# A family that does not take one of these only warns of it, because programs have long passed
# them. It refuses any other option that it does not take.
_TOLERATED = (
    *("bank", "bands", "low_hz", "high_hz", "log"),
    *("cepstra", "lifter", "lifter_type", "lifter_deviations"),
)


def split_numbers(value: object) -> object:
    """Flags and query strings give a list as comma-separated text."""
    return value.strip("[]()").split(",") if isinstance(value, str) else value


class Analysis(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    feature: Feature = Field("mfcc", description="The family of features.")
    analysis_rate: int = Field(
        16000, ge=8000, le=48000, description="The rate in Hz that audio is resampled to."
    )
    window_ms: float = Field(25.0, ge=5, le=128, description="The length of a frame.")
    hop_ms: float = Field(10.0, ge=2.5, le=100, description="The step from frame to frame.")
    edges: Literal["snip", "pad", "reflect", "zeros", "reflect-pad", "symmetric"] = Field(
        "snip",
        description="Whole windows only; one more, zero-padded; or centred, with what lies beyond "
        "the audio mirrored, zero, mirrored and then zero, or mirrored as in Kaldi.",
    )
    remove_dc: bool = Field(False, description="Subtract each frame's mean.")
    preemphasis: float = Field(0.97, ge=0, le=1, description="a in x[n] - a x[n-1].")
    preemphasis_scope: Literal["stream", "frame"] = Field(
        "stream", description="Whether a frame's first sample sees the one before it."
    )
    window: Literal["hamming", "hann", "periodic-hann", "open-hann", "povey", "rectangular"] = (
        Field("hamming", description="The taper.")
    )
    fft_size: int | None = Field(
        None,
        ge=64,
        le=MAX_FFT_SIZE,
        multiple_of=16,
        description="By default the first power of two that holds the window.",
    )
    bank: Literal["kaldi", "sphinx", "slaney", "mfb", "bark", "gammatone"] = Field(
        "kaldi", description="The scale and the shape of the filters."
    )
    bands: int = Field(23, ge=4, le=256, description="The number of filters.")
    low_hz: float = Field(20.0, ge=0, le=24000, description="The lower edge of the bank.")
    high_hz: float | None = Field(
        None,
        ge=-24000,
        le=24000,
        description="Its upper edge; by default half the analysis rate. Below 0, that much lower.",
    )
    noise_removal: bool = Field(False, description="PocketSphinx's suppression of steady noise.")
    log: Literal["kaldi", "sphinx", "whisper"] = Field(
        "kaldi", description="Whose logarithm: its base, floor and sample scale."
    )
    sample_scale: float | None = Field(
        None, ge=1e-3, le=1e6, description="A full-scale sample's value, in place of that log's."
    )
    log_floor: float | None = Field(
        None, ge=1e-30, le=1e12, description="The least band energy, in place of that log's."
    )
    log_floor_type: Literal["max", "add"] | None = Field(
        None, description="Whether the floor is a limit or is added, in place of that log's way."
    )
    cepstra: int = Field(13, ge=1, le=128, description="How many are kept, c0 included.")
    lifter: float = Field(22.0, ge=0, le=1000, description="L in 1 + L/2 sin(πn/L); 0 for none.")
    energy: bool = Field(False, description="Replace c0 by the frame's log energy.")
    lifter_type: Literal["bandpass", "slope", "plp", "isd", "none"] = Field(
        "bandpass", description="The weight of c[n]: that sine, n, n^0.6, 1 / deviation, or 1."
    )
    lifter_deviations: tuple[Annotated[float, Field(ge=1e-4, le=1e4)], ...] | None = Field(
        None,
        max_length=127,
        description="For isd, the standard deviations of c1 onwards, comma-separated.",
    )
    lp_order: int = Field(12, ge=2, le=40, description="The poles of linear prediction.")
    band_rasta: Literal["none", "log", "j"] = Field(
        "none", description="PLP's RASTA filter on the bands: of ln x, or of ln(1 + J x)."
    )
    band_rasta_pole: float = Field(0.94, ge=0, le=0.9999, description="That filter's pole.")
    band_rasta_j: float = Field(1e-6, ge=1e-12, le=1, description="J, for 16-bit samples.")
    pfl_alpha: float = Field(1.0, gt=0, le=1, description="α in the postfilter A(z/β) / A(z/α).")
    pfl_beta: float = Field(0.9, gt=0, lt=1, description="β in it, below α.")
    qss_max_ms: float = Field(
        50.0, ge=5, le=80, description="The longest window of qss-mfcc; window_ms is its shortest."
    )
    qss_threshold: float = Field(
        4.5, ge=-1e6, le=1e6, description="The log likelihood ratio at which it stops growing."
    )

    @property
    def window_samples(self) -> int:
        return round(self.window_ms * self.analysis_rate / 1000)

    @property
    def hop_samples(self) -> int:
        return round(self.hop_ms * self.analysis_rate / 1000)

    @property
    def hop_rate(self) -> float:
        """Frames a second, before any stacking."""
        return self.analysis_rate / self.hop_samples

    @property
    def fft_points(self) -> int:
        return self.fft_size or 1 << (self.window_samples - 1).bit_length()

    @property
    def top_hz(self) -> float:
        high_hz = self.high_hz or 0
        return high_hz if high_hz > 0 else self.analysis_rate / 2 + high_hz

    @property
    def static_dim(self) -> int:
        return self.cepstra if self.takes("cepstra") else self.bands

    def takes(self, option: str) -> bool:
        """Whether the option applies to this family of features."""
        return option in FAMILIES[self.feature].options or not families_taking(option)

    def _changed(self) -> list[str]:
        """The options that differ from their defaults."""
        fields = type(self).model_fields
        return [name for name, value in vars(self).items() if value != fields[name].default]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if not self.window_samples <= self.fft_points <= MAX_FFT_SIZE:
            raise ValueError(
                f"the window has {self.window_samples} samples, and fft_size must hold them all "
                f"(at most {MAX_FFT_SIZE}): raise fft_size or lower window_ms"
            )
        if not self.low_hz < self.top_hz <= self.analysis_rate / 2:
            raise ValueError("low_hz must be below high_hz, and that at most half of analysis_rate")
        if self.feature in ("mfcc", "qss-mfcc", "pncc") and self.cepstra > self.bands:
            raise ValueError(f"{self.bands} bands give at most as many cepstra: lower cepstra")
        return self

    _split_deviations = field_validator("lifter_deviations", mode="before")(split_numbers)

    @model_validator(mode="after")
    def _lifter_is_complete(self) -> Self:
        if (
            self.lifter_type != "bandpass"
            and self.lifter != Analysis.model_fields["lifter"].default
        ):
            raise ValueError("lifter is the length of a bandpass lifter: set lifter_type instead")
        if self.lifter_type != "isd" and self.lifter_deviations is not None:
            raise ValueError("lifter_deviations goes with lifter_type=isd")
        if self.lifter_type == "isd" and len(self.lifter_deviations or ()) != self.cepstra - 1:
            raise ValueError(
                f"the isd lifter needs lifter_deviations: the {self.cepstra - 1} standard "
                "deviations of c1 onwards on your training speech, under lifter_type=none"
            )
        return self

    @model_validator(mode="after")
    def _options_suit_the_feature(self) -> Self:
        for name in self._changed():
            tolerated = name in _TOLERATED or (name, self.feature) == ("energy", "fbank")
            if not (self.takes(name) or tolerated):
                takers = ", ".join(families_taking(name))
                raise ValueError(f"{name} is an option of {takers}, not of {self.feature}")
        if self.takes("lp_order"):
            most = self.bands - 1 if self.feature == "plp" else self.window_samples // 4
            if self.lp_order > most:
                limit = "bands" if self.feature == "plp" else "window_ms"
                raise ValueError(f"lp_order can be at most {most} here: lower it, or raise {limit}")
        if self.pfl_beta >= self.pfl_alpha:
            raise ValueError("pfl_beta must be below pfl_alpha")
        if self.feature == "qss-mfcc":
            if not self.hop_ms <= self.window_ms <= self.qss_max_ms:
                raise ValueError("qss-mfcc needs hop_ms ≤ window_ms ≤ qss_max_ms")
            if self.window_samples > _MAX_QSS_SAMPLES:
                raise ValueError(
                    f"qss-mfcc starts from {_MAX_QSS_SAMPLES} samples at most: lower window_ms"
                )
            if self.remove_dc or self.preemphasis_scope == "frame":
                raise ValueError("qss-mfcc takes neither remove_dc nor preemphasis_scope=frame")
        return self
