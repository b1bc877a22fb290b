"""The options of the stages in this folder."""

from typing import Annotated, Literal

from pydantic import Field

from streamfe.options import Needs, Options

_LEARNED = Needs("detector=learned", lambda c: c.detector != "energy")


class DetectorOptions(Options, frozen=True):
    """`activity.py` or `learned.py`, `nearest.py` and `steering.py`."""

    detector: Literal["energy", "learned", "learned-2"] = Field(
        "energy", description="What finds speech: any sound above the noise floor, or a network."
    )
    detector_model: Annotated[str | None, _LEARNED] = Field(
        None, max_length=4096, description="A learned detector's file, in place of the bundled one."
    )
    talkers: Literal["any", "nearest"] = Field(
        "any", description="Whose speech counts: anyone's, or not that of a clearly weaker voice."
    )
    adapt_to: Literal["sound", "speech"] = Field(
        "sound", description="What means and models adapt to: any sound, or the detector's speech."
    )


class UtteranceOptions(Options, frozen=True):
    """`endpointer.py` and `splitter.py`."""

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
