"""Our own families and their presets, registered as another package's would be.

A released preset's numbers never change. Stages are named here and not imported, so that options
can be read and checked without numba.
"""

from typing import Any

from streamfe.analysis import Analysis
from streamfe.features.options import (
    BandRastaOptions,
    BankOptions,
    CepstraOptions,
    DereverbOptions,
    EnergyOptions,
    LogOptions,
    PostfilterOptions,
    PredictionOptions,
    QssOptions,
)
from streamfe.normalization.options import NoiseRemovalOptions
from streamfe.presets import Preset, register_family

_MAX_QSS_SAMPLES = 1024  # its shortest window passes through a frame's values

_SPECTRAL = (BankOptions, DereverbOptions)
_LOG = (NoiseRemovalOptions, LogOptions)
_ALL_POLE = (CepstraOptions, PredictionOptions, EnergyOptions)

# What several presets have in common.
_KALDI: dict[str, Any] = {"window": "povey", "remove_dc": True, "preemphasis_scope": "frame"}
_SPHINX: dict[str, Any] = {
    "window_ms": 25.625,
    "edges": "pad",
    "bank": "sphinx",
    "bands": 25,
    "low_hz": 130,
    "high_hz": 6800,
    "noise_removal": True,
    "log": "sphinx",
}
_ADAPTIVE: dict[str, Any] = {**_SPHINX, "cmn": "running", "deltas": 2, "detector": "learned"}
_STEERED: dict[str, Any] = {**_ADAPTIVE, "adapt_to": "speech"}
_KALDI_FBANK: dict[str, Any] = {**_KALDI, "bands": 80}
_SLANEY: dict[str, Any] = {"bank": "slaney", "low_hz": 0}
_WHISPER: dict[str, Any] = {
    **_SLANEY,
    "edges": "reflect",
    "preemphasis": 0,
    "window": "periodic-hann",
    "fft_size": 400,
    "log": "whisper",
}
_PLP: dict[str, Any] = {
    "preemphasis": 0,
    "window": "open-hann",
    "bank": "bark",
    "bands": 21,
    "low_hz": 0,
    "lifter_type": "plp",
}
_HERNANDO: dict[str, Any] = {
    "analysis_rate": 8000,
    "window_ms": 30,
    "preemphasis": 0,
    "window": "rectangular",
    "lifter_type": "slope",
}


def _check_cepstra(analysis: Analysis) -> None:
    if analysis.cepstra > analysis.bands:
        raise ValueError(f"{analysis.bands} bands give at most as many cepstra: lower cepstra")


def _check_poles(analysis: Analysis) -> None:
    if analysis.lp_order > (most := analysis.window_samples // 4):
        raise ValueError(f"lp_order can be at most {most} here: lower it, or raise window_ms")


def _check_postfilter(analysis: Analysis) -> None:
    _check_poles(analysis)
    if analysis.pfl_beta >= analysis.pfl_alpha:
        raise ValueError("pfl_beta must be below pfl_alpha")


def _check_plp(analysis: Analysis) -> None:
    if analysis.lp_order > (most := analysis.bands - 1):
        raise ValueError(f"lp_order can be at most {most} here: lower it, or raise bands")


def _check_qss(analysis: Analysis) -> None:
    _check_cepstra(analysis)
    _check_poles(analysis)
    if not analysis.hop_ms <= analysis.window_ms <= analysis.qss_max_ms:
        raise ValueError("qss-mfcc needs hop_ms ≤ window_ms ≤ qss_max_ms")
    if analysis.window_samples > _MAX_QSS_SAMPLES:
        raise ValueError(
            f"qss-mfcc starts from {_MAX_QSS_SAMPLES} samples at most: lower window_ms"
        )
    if analysis.remove_dc or analysis.preemphasis_scope == "frame":
        raise ValueError("qss-mfcc takes neither remove_dc nor preemphasis_scope=frame")


register_family(
    "mfcc",
    "streamfe.features.mel:mfcc_stages",
    options=(*_SPECTRAL, *_LOG, CepstraOptions, EnergyOptions),
    check=_check_cepstra,
    presets={
        "robust": Preset(
            "The default: Sphinx cepstra, running CMN, IMFCDCN and causal deltas",
            **_ADAPTIVE,
            compensation="imfcdcn",
        ),
        "neural": Preset(
            "As robust, with a learned compensation in place of IMFCDCN",
            **_ADAPTIVE,
            compensation="neural",
        ),
        "robust-2": Preset(
            "As robust, for real rooms: dereverberated, and adapting to speech alone",
            **_STEERED,
            dereverb="wpe",
            compensation="imfcdcn",
            model="robust-2",
        ),
        "neural-2": Preset(
            "As neural, for real rooms: the fewest errors with PocketSphinx",
            **_STEERED,
            compensation="neural",
            model="neural-2",
        ),
        "sphinx": Preset(
            "PocketSphinx en-us's own cepstra, before CMN", **_SPHINX, track_silence=True
        ),
        "kaldi-mfcc": Preset("Kaldi's default MFCC, without dither", **_KALDI, energy=True),
        "mfb": Preset(
            "Mel cepstra from a bank that is linear to 1 kHz",
            window_ms=20,
            preemphasis=0,
            bank="mfb",
            bands=30,
            low_hz=0,
            lifter_type="none",
        ),
    },
)
register_family(
    "fbank",
    "streamfe.features.mel:fbank_stages",
    options=(*_SPECTRAL, *_LOG),
    presets={
        "voice": Preset(
            "Audio out, speech detection and Whisper's log mel: for voice agents",
            **_WHISPER,
            bands=80,
            audio=True,
            detector="learned-2",
        ),
        "kaldi-fbank": Preset("Kaldi's log mel energies, without dither", **_KALDI_FBANK),
        "whisper": Preset(
            "Whisper's log mel power, before its clamp and scaling", **_WHISPER, bands=80
        ),
        "whisper-v3": Preset(
            "The same in 128 bands: Whisper large-v3, Qwen3-ASR, Voxtral", **_WHISPER, bands=128
        ),
        "zipformer": Preset(
            "Lhotse's log mel energies: icefall's Zipformer and Conformer",
            **_KALDI_FBANK,
            edges="symmetric",
            high_hz=-400,
            sample_scale=1,
        ),
        "nemo": Preset(
            "NeMo's log mel energies, before normalising: Parakeet, Nemotron",
            **_SLANEY,
            bands=80,
            edges="zeros",
            window="hann",
            sample_scale=1,
            log_floor=2**-24,
            log_floor_type="add",
        ),
        "paraformer": Preset(
            "FunASR's stacked frames, 60 ms apart: Paraformer, SenseVoice",
            **_KALDI_FBANK | {"window": "hamming"},
            stack_frames=7,
            stack_stride=6,
            stack_before=3,
        ),
        "w2v-bert": Preset(
            "Normalised pairs of frames, 20 ms apart: w2v-BERT, SeamlessM4T",
            **_KALDI_FBANK,
            cmn="utterance",
            cmn_variance=True,
            cmn_unbiased=True,
            cmn_epsilon=1e-7,
            cmn_muted=True,
            stack_frames=2,
            stack_stride=2,
            stack_padding="zeros",
        ),
    },
)
register_family(
    "qss-mfcc",
    "streamfe.features.qss:qss_stages",
    options=(BankOptions, *_LOG, CepstraOptions, PredictionOptions, QssOptions),
    check=_check_qss,
    presets={
        "qss-mfcc": Preset(
            "MFCC over the longest stationary window of 20 to 50 ms",
            window_ms=20,
            bands=24,
            lp_order=10,
        )
    },
)
register_family(
    "plp",
    "streamfe.features.plp:plp_stages",
    options=(*_SPECTRAL, NoiseRemovalOptions, *_ALL_POLE, BandRastaOptions),
    check=_check_plp,
    presets={
        "plp": Preset("Perceptual linear prediction, as in rastamat", **_PLP),
        "rasta-plp": Preset(
            "PLP with RASTA on log bands, against a fixed channel", **_PLP, band_rasta="log"
        ),
        "jrasta-plp": Preset(
            "PLP with constant-J RASTA, against noise as well", **_PLP, band_rasta="j"
        ),
    },
)
register_family(
    "pncc",
    "streamfe.features.pncc:pncc_stages",
    options=(*_SPECTRAL, CepstraOptions),
    check=_check_cepstra,
    presets={
        "pncc": Preset(
            "Power-normalised cepstra, against noise",
            window_ms=25.5625,  # Kim's 25.6 ms, rounded down to 409 samples
            fft_size=1024,
            bank="gammatone",
            bands=40,
            low_hz=200,
            lifter_type="none",
        )
    },
)
register_family(
    "lpcc",
    "streamfe.features.lpcc:lpcc_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={"lpcc": Preset("The cepstrum of linear prediction (LP)", lifter_type="none")},
)
register_family(
    "acw",
    "streamfe.features.lpcc:acw_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={
        "acw": Preset(
            "The adaptive component weighted LP cepstrum, for speakers", lifter_type="none"
        )
    },
)
register_family(
    "pfl1",
    "streamfe.features.lpcc:postfilter_stages",
    options=(*_ALL_POLE, PostfilterOptions),
    check=_check_postfilter,
    presets={"pfl1": Preset("The cepstrum of LP's postfilter, for speakers", lifter_type="none")},
)
register_family(
    "pfl2",
    "streamfe.features.lpcc:postfilter_stages",
    options=(*_ALL_POLE, PostfilterOptions),
    check=_check_postfilter,
    presets={"pfl2": Preset("The sum of lpcc and pfl1", lifter_type="none")},
)
register_family(
    "osalpc1",
    "streamfe.features.osalpc:one_sided_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={
        "osalpc1": Preset("LP of the one-sided autocorrelation, against noise; 8 kHz", **_HERNANDO)
    },
)
register_family(
    "osalpc2",
    "streamfe.features.osalpc:one_sided_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={"osalpc2": Preset("The same with the coherence estimator; 8 kHz", **_HERNANDO)},
)
register_family(
    "smc",
    "streamfe.features.osalpc:coherence_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={"smc": Preset("Short-time modified coherence; 8 kHz", **_HERNANDO)},
)
register_family(
    "lsmywe",
    "streamfe.features.osalpc:yule_walker_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={"lsmywe": Preset("Least-squares modified Yule-Walker equations; 8 kHz", **_HERNANDO)},
)
register_family(
    "lsywe",
    "streamfe.features.osalpc:yule_walker_stages",
    options=_ALL_POLE,
    check=_check_poles,
    presets={"lsywe": Preset("Least-squares Yule-Walker equations; 8 kHz", **_HERNANDO)},
)
