"""The options of the stages in this folder."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamfe.options import Needs, Options

Compensation = Literal["none", "sdcn", "fcdcn", "mfcdcn", "imfcdcn", "cdcn", "bsdcn", "neural"]
_IMFCDCN = Needs("compensation=imfcdcn", lambda c: c.compensation == "imfcdcn")


class CompensationOptions(Options, frozen=True):
    """The method, and its model."""

    compensation: Compensation = Field("none", description="How the environment is undone.")
    model: str | None = Field(
        None, max_length=4096, description="A model file, or the name of a bundled model."
    )
    environment: str | None = Field(
        None, max_length=64, description="The fixed environment of sdcn and fcdcn."
    )
    environment_frames: Annotated[int, _IMFCDCN] = Field(
        400, ge=10, le=360_000, description="The memory of imfcdcn's distortions."
    )

    @model_validator(mode="after")
    def _method_takes_an_environment(self) -> Self:
        if self.environment is not None and self.compensation not in ("sdcn", "fcdcn"):
            raise ValueError("only sdcn and fcdcn take a fixed environment: set compensation")
        return self
