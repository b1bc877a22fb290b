"""The stages that turn a frame's samples or spectrum into each family's static features."""

from streamfe.config import Config
from streamfe.engine.stage import Stage
from streamfe.features.banks import cepstral_transform, filter_bank
from streamfe.features.mel import FilterBank, Logarithm, Transform
from streamfe.normalization.noise import NoiseRemoval


def feature_stages(config: Config) -> list[Stage]:
    """They leave `config.static_dim` values at the start of `frame.values`."""
    stages: list[Stage] = [FilterBank(filter_bank(config))]
    if config.noise_removal:
        stages.append(NoiseRemoval(config.bands, config.track_silence))
    stages.append(Logarithm(config.bands, config.log))
    if config.feature == "mfcc":
        stages.append(Transform(cepstral_transform(config), config.energy))
    return stages
