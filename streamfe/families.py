"""The one table of feature families: where each one's stages are, and the options that it takes.

A family's module is imported only when a front end uses it, so that options can be read and
checked without numba.
"""

from typing import NamedTuple


class Family(NamedTuple):
    # "module:function". From a `Config`, the function gives the stages that make static features.
    stages: str
    # Which of the options in this table apply to it. Every other option applies to every family.
    options: tuple[str, ...]


_BANK = ("bank", "bands", "low_hz", "high_hz")
_SPECTRAL = (*_BANK, "dereverb")  # the bank weighs the frame's own spectrum
_LOG = ("noise_removal", "log", "sample_scale", "log_floor", "log_floor_type")
# A family that takes `cepstra` gives that many values a frame. Any other gives one a band.
_CEPSTRA = ("cepstra", "lifter", "lifter_type", "lifter_deviations")
_ALL_POLE = (*_CEPSTRA, "lp_order", "energy")
_POSTFILTER = (*_ALL_POLE, "pfl_alpha", "pfl_beta")
_BAND_RASTA = ("band_rasta", "band_rasta_pole", "band_rasta_j")
_QSS = ("lp_order", "qss_max_ms", "qss_threshold")

FAMILIES = {
    "mfcc": Family("streamfe.features.mel:mfcc_stages", (*_SPECTRAL, *_LOG, *_CEPSTRA, "energy")),
    "fbank": Family("streamfe.features.mel:fbank_stages", (*_SPECTRAL, *_LOG)),
    "qss-mfcc": Family("streamfe.features.qss:qss_stages", (*_BANK, *_LOG, *_CEPSTRA, *_QSS)),
    "plp": Family(
        "streamfe.features.plp:plp_stages", (*_SPECTRAL, "noise_removal", *_ALL_POLE, *_BAND_RASTA)
    ),
    "pncc": Family("streamfe.features.pncc:pncc_stages", (*_SPECTRAL, *_CEPSTRA)),
    "lpcc": Family("streamfe.features.lpcc:lpcc_stages", _ALL_POLE),
    "acw": Family("streamfe.features.lpcc:acw_stages", _ALL_POLE),
    "pfl1": Family("streamfe.features.lpcc:postfilter_stages", _POSTFILTER),
    "pfl2": Family("streamfe.features.lpcc:postfilter_stages", _POSTFILTER),
    "osalpc1": Family("streamfe.features.osalpc:one_sided_stages", _ALL_POLE),
    "osalpc2": Family("streamfe.features.osalpc:one_sided_stages", _ALL_POLE),
    "smc": Family("streamfe.features.osalpc:coherence_stages", _ALL_POLE),
    "lsmywe": Family("streamfe.features.osalpc:yule_walker_stages", _ALL_POLE),
    "lsywe": Family("streamfe.features.osalpc:yule_walker_stages", _ALL_POLE),
}


def families_taking(option: str) -> list[str]:
    """Empty for an option that applies to every family."""
    return [name for name, family in FAMILIES.items() if option in family.options]
