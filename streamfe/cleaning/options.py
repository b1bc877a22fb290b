"""The options of the stages in this folder."""

from typing import Annotated, Literal

from pydantic import Field

from streamfe.options import Needs, Options

_CANCELS = Needs("echo=cancel", lambda c: c.echo == "cancel")
_DENOISES = Needs("denoise=learned", lambda c: c.denoise == "learned")


class CleaningOptions(Options, frozen=True):
    """`echo.py` and `noise.py`."""

    echo: Literal["none", "cancel"] = Field(
        "none", description="Remove the echo of the reference, which a loudspeaker played."
    )
    echo_model: Annotated[str | None, _CANCELS] = Field(
        None, max_length=4096, description="An echo network's file, in place of the bundled one."
    )
    denoise: Literal["none", "learned"] = Field(
        "none", description="Remove noise and reverberation, as far as that helps a recogniser."
    )
    denoise_model: Annotated[str | None, _DENOISES] = Field(
        None, max_length=4096, description="A noise network's file, in place of the bundled one."
    )
