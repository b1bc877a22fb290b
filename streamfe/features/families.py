"""The stages that turn a frame's samples or spectrum into each family's static features."""

import numpy as np

from streamfe.config import Config
from streamfe.engine.stage import Stage
from streamfe.features.banks import cepstral_transform, lifter_weights
from streamfe.features.lpcc import ComponentWeighting, LpCepstrum, postfilter_weights
from streamfe.features.mel import FilterBank, Logarithm, Transform
from streamfe.features.osalpc import Lags, ModifiedCoherence, OneSided, YuleWalker
from streamfe.features.plp import Compression, PerceptualCepstrum
from streamfe.features.pncc import PowerNormalisation
from streamfe.features.qss import VariableScaleBank
from streamfe.normalization.noise import NoiseRemoval
from streamfe.normalization.rasta import Rasta

_FROM_LAGS = {
    "osalpc1": OneSided,
    "osalpc2": OneSided,
    "smc": ModifiedCoherence,
    "lsmywe": YuleWalker,
    "lsywe": YuleWalker,
}


def feature_stages(config: Config) -> list[Stage]:
    """They leave `config.static_dim` values at the start of `frame.values`."""
    if config.feature not in ("fbank", "mfcc", "qss-mfcc", "pncc"):
        weights = lifter_weights(config)
        if config.feature in ("pfl1", "pfl2"):
            weights *= postfilter_weights(config)
        return [*_all_pole_cepstra(config), Transform(np.diag(weights), config.energy)]
    stages = _band_energies(config)
    if config.feature == "pncc":
        stages.append(PowerNormalisation(config.bands))
    else:
        stages.append(Logarithm(config.bands, config.log))
    if config.feature != "fbank":
        stages.append(Transform(cepstral_transform(config), config.energy))
    return stages


def _band_energies(config: Config) -> list[Stage]:
    variable = config.feature == "qss-mfcc"
    stages: list[Stage] = [VariableScaleBank(config) if variable else FilterBank(config)]
    if config.noise_removal:
        stages.append(NoiseRemoval(config.bands, config.track_silence))
    return stages


def _all_pole_cepstra(config: Config) -> list[Stage]:
    if config.feature == "plp":
        stages = [*_band_energies(config), Compression(config)]
        if config.band_rasta != "none":
            stages.append(Rasta(config.bands, "bandpass", config.band_rasta_pole))
        return [*stages, PerceptualCepstrum(config)]
    if config.feature in _FROM_LAGS:
        lags = Lags(config)
        return [lags, _FROM_LAGS[config.feature](config, lags.values)]
    cepstrum = LpCepstrum(config)
    return [cepstrum, ComponentWeighting(cepstrum.model)] if config.feature == "acw" else [cepstrum]
