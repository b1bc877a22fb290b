"""The options of the stages in this folder."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamfe.options import COMMA_SEPARATED, Needs, Options, Tolerated

MAX_FFT_SIZE = 4096
_Deviation = Annotated[float, Field(ge=1e-4, le=1e4)]
_DELTAS = Needs("deltas", lambda c: c.deltas)


class FramingOptions(Options, frozen=True):
    """From samples to frames and their spectra: `spectrum.py`."""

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

    @model_validator(mode="after")
    def _fft_holds_the_window(self) -> Self:
        if not self.window_samples <= self.fft_points <= MAX_FFT_SIZE:
            raise ValueError(
                f"the window has {self.window_samples} samples, and fft_size must hold them all "
                f"(at most {MAX_FFT_SIZE}): raise fft_size or lower window_ms"
            )
        return self


class DitherOptions(Options, frozen=True):
    """`spectrum.py`."""

    dither: float = Field(
        0.0, ge=0, le=1000, description="The deviation of added noise, in 16-bit steps."
    )
    seed: Annotated[int, Needs("dither", lambda c: c.dither)] = Field(
        0, ge=0, lt=2**32, description="The dither's seed."
    )


class DereverbOptions(Options, frozen=True):
    """`wpe.py`, for families that start from the frame's own spectrum."""

    dereverb: Literal["none", "wpe"] = Field(
        "none", description="Remove a room's late echoes, by weighted prediction error."
    )


class BankOptions(Options, frozen=True):
    """The filter bank: `banks.py`."""

    bank: Annotated[
        Literal["kaldi", "sphinx", "slaney", "mfb", "bark", "gammatone"], Tolerated()
    ] = Field("kaldi", description="The scale and the shape of the filters.")
    bands: Annotated[int, Tolerated()] = Field(
        23, ge=4, le=256, description="The number of filters."
    )
    low_hz: Annotated[float, Tolerated()] = Field(
        20.0, ge=0, le=24000, description="The lower edge of the bank."
    )
    high_hz: Annotated[float | None, Tolerated()] = Field(
        None,
        ge=-24000,
        le=24000,
        description="Its upper edge; by default half the analysis rate. Below 0, that much lower.",
    )


class LogOptions(Options, frozen=True):
    """The logarithm of band energies: `mel.py`."""

    log: Annotated[Literal["kaldi", "sphinx", "whisper"], Tolerated()] = Field(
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


class CepstraOptions(Options, frozen=True):
    """`banks.py`. A family that takes these gives `cepstra` values a frame."""

    cepstra: Annotated[int, Tolerated()] = Field(
        13, ge=1, le=128, description="How many are kept, c0 included."
    )
    lifter: Annotated[float, Tolerated()] = Field(
        22.0, ge=0, le=1000, description="L in 1 + L/2 sin(πn/L); 0 for none."
    )
    lifter_type: Annotated[Literal["bandpass", "slope", "plp", "isd", "none"], Tolerated()] = Field(
        "bandpass", description="The weight of c[n]: that sine, n, n^0.6, 1 / deviation, or 1."
    )
    lifter_deviations: Annotated[tuple[_Deviation, ...] | None, COMMA_SEPARATED, Tolerated()] = (
        Field(
            None,
            max_length=127,
            description="For isd, the standard deviations of c1 onwards, comma-separated.",
        )
    )

    @model_validator(mode="after")
    def _lifter_is_complete(self) -> Self:
        usual_length = CepstraOptions.model_fields["lifter"].default
        if self.lifter_type != "bandpass" and self.lifter != usual_length:
            raise ValueError("lifter is the length of a bandpass lifter: set lifter_type instead")
        if self.lifter_type != "isd" and self.lifter_deviations is not None:
            raise ValueError("lifter_deviations goes with lifter_type=isd")
        if self.lifter_type == "isd" and len(self.lifter_deviations or ()) != self.cepstra - 1:
            raise ValueError(
                f"the isd lifter needs lifter_deviations: the {self.cepstra - 1} standard "
                "deviations of c1 onwards on your training speech, under lifter_type=none"
            )
        return self


class EnergyOptions(Options, frozen=True):
    """`mel.py`."""

    energy: Annotated[bool, Tolerated(by="fbank")] = Field(
        False, description="Replace c0 by the frame's log energy."
    )


class PredictionOptions(Options, frozen=True):
    """`prediction.py`."""

    lp_order: int = Field(12, ge=2, le=40, description="The poles of linear prediction.")


class BandRastaOptions(Options, frozen=True):
    """`plp.py`."""

    band_rasta: Literal["none", "log", "j"] = Field(
        "none", description="PLP's RASTA filter on the bands: of ln x, or of ln(1 + J x)."
    )
    band_rasta_pole: Annotated[float, Needs("band_rasta", lambda c: c.band_rasta != "none")] = (
        Field(0.94, ge=0, le=0.9999, description="That filter's pole.")
    )
    band_rasta_j: Annotated[float, Needs("band_rasta=j", lambda c: c.band_rasta == "j")] = Field(
        1e-6, ge=1e-12, le=1, description="J, for 16-bit samples."
    )


class PostfilterOptions(Options, frozen=True):
    """`lpcc.py`."""

    pfl_alpha: float = Field(1.0, gt=0, le=1, description="α in the postfilter A(z/β) / A(z/α).")
    pfl_beta: float = Field(0.9, gt=0, lt=1, description="β in it, below α.")


class QssOptions(Options, frozen=True):
    """`qss.py`."""

    qss_max_ms: float = Field(
        50.0, ge=5, le=80, description="The longest window of qss-mfcc; window_ms is its shortest."
    )
    qss_threshold: float = Field(
        4.5, ge=-1e6, le=1e6, description="The log likelihood ratio at which it stops growing."
    )


class DeltaOptions(Options, frozen=True):
    """`deltas.py`."""

    deltas: int = Field(0, ge=0, le=2, description="How many time derivatives are appended.")
    delta_mode: Annotated[Literal["causal", "centered", "difference"], _DELTAS] = Field(
        "causal", description="Which frames they are taken from."
    )
    delta_window: Annotated[int, _DELTAS] = Field(
        2, ge=1, le=10, description="Half of their span, in frames."
    )


class StackOptions(Options, frozen=True):
    """`stacking.py`."""

    stack_frames: int = Field(1, ge=1, le=32, description="How many frames are joined in a row.")
    stack_stride: int = Field(1, ge=1, le=32, description="The frames from one row to the next.")
    stack_before: int = Field(
        0, ge=0, le=31, description="How many of a row's frames lie before its own time."
    )
    stack_padding: Annotated[
        Literal["edge", "zeros"], Needs("stack_frames", lambda c: c.stack_frames > 1)
    ] = Field("edge", description="What stands for the frames beyond an utterance's ends.")

    @model_validator(mode="after")
    def _row_holds_its_own_frame(self) -> Self:
        if self.stack_before >= self.stack_frames:
            raise ValueError("stack_before must be below stack_frames")
        return self
