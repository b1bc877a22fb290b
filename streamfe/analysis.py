"""The options that say how a frame of samples becomes static features. A model belongs to one."""

from typing import Any, NoReturn, Self

from pydantic import Field, field_validator, model_validator

from streamfe.families import FAMILIES, families_taking, unknown
from streamfe.features.options import (
    BandRastaOptions,
    BankOptions,
    CepstraOptions,
    DereverbOptions,
    EnergyOptions,
    FramingOptions,
    LogOptions,
    PostfilterOptions,
    PredictionOptions,
    QssOptions,
)
from streamfe.normalization.options import NoiseRemovalOptions
from streamfe.options import Tolerated

# These apply only to the families that list them. Our other groups apply to every family.
FAMILY_GROUPS = (
    *(DereverbOptions, BankOptions, NoiseRemovalOptions, LogOptions, CepstraOptions),
    *(EnergyOptions, PredictionOptions, BandRastaOptions, PostfilterOptions, QssOptions),
)
_FAMILY_OPTIONS = {name for group in FAMILY_GROUPS for name in group.model_fields}


class Analysis(
    # pydantic lists the fields of the last base first, so read these upwards.
    QssOptions,
    PostfilterOptions,
    BandRastaOptions,
    PredictionOptions,
    EnergyOptions,
    CepstraOptions,
    LogOptions,
    NoiseRemovalOptions,
    BankOptions,
    FramingOptions,
    frozen=True,
    extra="allow",  # for the options that another package's family brings, and no others
    defer_build=False,
):
    feature: str = Field("mfcc", description="The family of features.")

    @property
    def top_hz(self) -> float:
        high_hz = self.high_hz or 0
        return high_hz if high_hz > 0 else self.analysis_rate / 2 + high_hz

    @property
    def static_dim(self) -> int:
        if dim := FAMILIES[self.feature].dim:
            return dim(self)
        return self.cepstra if self.takes("cepstra") else self.bands

    def takes(self, option: str) -> bool:
        """Whether the option applies to this family of features."""
        return option not in _FAMILY_OPTIONS or FAMILIES[self.feature].takes(option)

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, as plain data."""
        return self.model_dump(mode="json", include=set(self._changed_fields()))

    @classmethod
    def model_json_schema(cls, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        """With every family that is installed, and the options that they bring."""
        schema = super().model_json_schema(*arguments, **keywords)
        options = schema["properties"]
        options["feature"]["enum"] = list(FAMILIES)
        for family in FAMILIES.values():
            for group in set(family.options).difference(FAMILY_GROUPS):
                options |= group.model_json_schema()["properties"]
        return schema

    def _changed_fields(self) -> dict[str, Any]:
        fields = dict(type(self).model_fields)
        if self.model_extra:
            for group in FAMILIES[self.feature].options:
                fields |= group.model_fields
        return {
            name: fields[name]
            for name, value in self
            if name in fields and value != fields[name].default
        }

    @field_validator("feature")
    @classmethod
    def _family_exists(cls, feature: str) -> str:
        if feature not in FAMILIES:
            raise ValueError(f"it should be one of {', '.join(FAMILIES)}")
        return feature

    @model_validator(mode="before")
    @classmethod
    def _add_the_familys_own_options(cls, given: Any) -> Any:
        """Check and complete those that are not among our fields, and refuse any other name."""
        feature = given.get("feature", "mfcc") if isinstance(given, dict) else None
        if not isinstance(feature, str) or feature not in FAMILIES:
            return given  # the fields' own checks say what is wrong
        options = {name: value for name, value in given.items() if name in cls.model_fields}
        for group in FAMILIES[feature].options:
            if group not in FAMILY_GROUPS:
                its_own = {name: given[name] for name in group.model_fields if name in given}
                options.update(group.model_validate(its_own))
        for name in (name for name in given if name not in options):
            groups = [g for f in FAMILIES.values() for g in f.options if name in g.model_fields]
            if not groups:
                raise unknown("option", name, cls.model_json_schema()["properties"])
            # A default is what a preset hands on when only its `feature` is changed.
            if all(given[name] != group.model_fields[name].default for group in groups):
                _refuse(name, feature)
        return options

    @model_validator(mode="after")
    def _options_suit_the_family(self) -> Self:
        if not self.low_hz < self.top_hz <= self.analysis_rate / 2:
            raise ValueError("low_hz must be below high_hz, and that at most half of analysis_rate")
        for name, field in self._changed_fields().items():
            tolerated = Tolerated() in field.metadata or Tolerated(self.feature) in field.metadata
            if not (self.takes(name) or tolerated):
                _refuse(name, self.feature)
        if check := FAMILIES[self.feature].check:
            check(self)
        return self


def _refuse(option: str, feature: str) -> NoReturn:
    takers = ", ".join(families_taking(option))
    raise ValueError(f"{option} is an option of {takers}, not of {feature}")
