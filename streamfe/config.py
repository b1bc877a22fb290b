"""Every option, under the one name that keywords, `--set` and query strings share."""

import logging
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from streamfe.analysis import Analysis
from streamfe.cleaning.options import CleaningOptions
from streamfe.compensation.options import CompensationOptions
from streamfe.detection.options import DetectorOptions, UtteranceOptions
from streamfe.errors import OptionError, first_problem
from streamfe.features.options import DeltaOptions, DereverbOptions, DitherOptions, StackOptions
from streamfe.frames import MAX_SPLIT_ROWS
from streamfe.normalization.options import CmnOptions, CmvnOptions, RastaOptions, SilenceOptions
from streamfe.options import Needs

MAX_DIM = 4096
# Each names a file.
FILE_OPTIONS = ("model", "detector_model", "echo_model", "denoise_model", "cmvn")


class Config(
    # pydantic lists the fields of the last base first, so read these upwards.
    CleaningOptions,
    UtteranceOptions,
    DetectorOptions,
    CmvnOptions,
    StackOptions,
    DeltaOptions,
    RastaOptions,
    CompensationOptions,
    CmnOptions,
    SilenceOptions,
    DereverbOptions,
    DitherOptions,
    Analysis,
    frozen=True,
    extra="allow",
    defer_build=False,
):
    """An analysis and all that follows it. Checks that span several groups of options are here."""

    audio: bool = Field(False, description="Also give the audio that the features are made from.")

    def __init__(self, /, **options: Any) -> None:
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
        notices = []
        for name, field in self._changed_fields().items():
            unmet = [n for n in field.metadata if isinstance(n, Needs) and not n.is_met(self)]
            if not self.takes(name):
                notices.append(f"{name} has no effect on {self.feature} features")
            elif unmet:
                notices.append(f"{name} has no effect without {unmet[0].wording}")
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
        names = {*Analysis.model_fields, *(self.model_extra or ())}
        return {name: value for name, value in self.changed().items() if name in names}

    @field_validator(*FILE_OPTIONS, mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, Path) else value

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.cmn_prior is not None and (
            len(self.cmn_prior) != self.static_dim or max(map(abs, self.cmn_prior)) > 1e6
        ):
            raise ValueError(f"cmn_prior must be {self.static_dim} numbers within ±1e6")
        if self.dim > MAX_DIM:
            raise ValueError(f"a row holds at most {MAX_DIM} values: lower stack_frames")
        if self.max_speech_ms and not 1 <= self.max_speech_rows <= MAX_SPLIT_ROWS:
            row_ms = 1000 / self.frame_rate
            raise ValueError(
                f"max_speech_ms must be from {row_ms:g} to {MAX_SPLIT_ROWS * row_ms:g} "
                f"with rows {row_ms:g} ms apart"
            )
        return self
