"""Named configurations. A released preset's numbers never change."""

import difflib
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from streamfe.config import Config
from streamfe.errors import OptionError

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
_KALDI_FBANK: dict[str, Any] = {**_KALDI, "feature": "fbank", "bands": 80}
_SLANEY: dict[str, Any] = {"feature": "fbank", "bank": "slaney", "low_hz": 0}
_WHISPER: dict[str, Any] = {
    **_SLANEY,
    "edges": "reflect",
    "preemphasis": 0,
    "window": "periodic-hann",
    "fft_size": 400,
    "log": "whisper",
}
_PLP: dict[str, Any] = {
    "feature": "plp",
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

PRESETS: Mapping[str, Config] = MappingProxyType(
    {
        "robust": Config(**_ADAPTIVE, compensation="imfcdcn"),
        "neural": Config(**_ADAPTIVE, compensation="neural"),
        "robust-2": Config(**_STEERED, dereverb="wpe", compensation="imfcdcn", model="robust-2"),
        "neural-2": Config(**_STEERED, compensation="neural", model="neural-2"),
        "voice": Config(**_WHISPER, bands=80, audio=True, detector="learned"),
        "sphinx": Config(**_SPHINX, track_silence=True),
        "kaldi-mfcc": Config(**_KALDI, energy=True),
        "kaldi-fbank": Config(**_KALDI_FBANK),
        "whisper": Config(**_WHISPER, bands=80),
        "whisper-v3": Config(**_WHISPER, bands=128),
        "zipformer": Config(**_KALDI_FBANK, edges="symmetric", high_hz=-400, sample_scale=1),
        "nemo": Config(
            **_SLANEY,
            bands=80,
            edges="zeros",
            window="hann",
            sample_scale=1,
            log_floor=2**-24,
            log_floor_type="add",
        ),
        "paraformer": Config(
            **_KALDI_FBANK | {"window": "hamming"}, stack_frames=7, stack_stride=6, stack_before=3
        ),
        "w2v-bert": Config(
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
        "mfb": Config(
            window_ms=20, preemphasis=0, bank="mfb", bands=30, low_hz=0, lifter_type="none"
        ),
        "qss-mfcc": Config(feature="qss-mfcc", window_ms=20, bands=24, lp_order=10),
        "plp": Config(**_PLP),
        "rasta-plp": Config(**_PLP, band_rasta="log"),
        "jrasta-plp": Config(**_PLP, band_rasta="j"),
        "pncc": Config(
            feature="pncc",
            window_ms=25.5625,  # Kim's 25.6 ms, rounded down to 409 samples
            fft_size=1024,
            bank="gammatone",
            bands=40,
            low_hz=200,
            lifter_type="none",
        ),
        "lpcc": Config(feature="lpcc", lifter_type="none"),
        "acw": Config(feature="acw", lifter_type="none"),
        "pfl1": Config(feature="pfl1", lifter_type="none"),
        "pfl2": Config(feature="pfl2", lifter_type="none"),
        "osalpc1": Config(feature="osalpc1", **_HERNANDO),
        "osalpc2": Config(feature="osalpc2", **_HERNANDO),
        "smc": Config(feature="smc", **_HERNANDO),
        "lsmywe": Config(feature="lsmywe", **_HERNANDO),
        "lsywe": Config(feature="lsywe", **_HERNANDO),
    }
)

SUMMARIES = {
    "robust": "The default: Sphinx cepstra, running CMN, IMFCDCN and causal deltas",
    "neural": "As robust, with a learned compensation in place of IMFCDCN",
    "robust-2": "As robust, for real rooms: dereverberated, and adapting to speech alone",
    "neural-2": "As neural, for real rooms: the fewest errors with PocketSphinx",
    "voice": "Audio out, speech detection and Whisper's log mel: for voice agents",
    "sphinx": "PocketSphinx en-us's own cepstra, before CMN",
    "kaldi-mfcc": "Kaldi's default MFCC, without dither",
    "kaldi-fbank": "Kaldi's log mel energies, without dither",
    "whisper": "Whisper's log mel power, before its clamp and scaling",
    "whisper-v3": "The same in 128 bands: Whisper large-v3, Qwen3-ASR, Voxtral",
    "zipformer": "Lhotse's log mel energies: icefall's Zipformer and Conformer",
    "nemo": "NeMo's log mel energies, before normalising: Parakeet, Nemotron",
    "paraformer": "FunASR's stacked frames, 60 ms apart: Paraformer, SenseVoice",
    "w2v-bert": "Normalised pairs of frames, 20 ms apart: w2v-BERT, SeamlessM4T",
    "mfb": "Mel cepstra from a bank that is linear to 1 kHz",
    "qss-mfcc": "MFCC over the longest stationary window of 20 to 50 ms",
    "plp": "Perceptual linear prediction, as in rastamat",
    "rasta-plp": "PLP with RASTA on log bands, against a fixed channel",
    "jrasta-plp": "PLP with constant-J RASTA, against noise as well",
    "pncc": "Power-normalised cepstra, against noise",
    "lpcc": "The cepstrum of linear prediction (LP)",
    "acw": "The adaptive component weighted LP cepstrum, for speakers",
    "pfl1": "The cepstrum of LP's postfilter, for speakers",
    "pfl2": "The sum of lpcc and pfl1",
    "osalpc1": "LP of the one-sided autocorrelation, against noise; 8 kHz",
    "osalpc2": "The same with the coherence estimator; 8 kHz",
    "smc": "Short-time modified coherence; 8 kHz",
    "lsmywe": "Least-squares modified Yule-Walker equations; 8 kHz",
    "lsywe": "Least-squares Yule-Walker equations; 8 kHz",
}


_OWN_MODELS = ("robust-2", "neural-2")  # tables and a network: each method takes what it needs


def for_features_alone(config: Config) -> Config:
    """The same features, without the cost of a learned detector whose verdict nobody will read."""
    is_idle = config.detector == "learned" and config.adapt_to == "sound"
    if is_idle and not config.detector_model:  # a file that the user names is still checked
        return config.model_copy(update={"detector": "energy"})
    return config


def resolve(preset: str | Config, options: Mapping[str, Any]) -> Config:
    """The preset with `options` laid over it. Values may be text, as flags and queries give."""
    if not isinstance(preset, Config):
        if not isinstance(preset, str) or preset not in PRESETS:
            raise _unknown("preset", preset, PRESETS)
        preset = PRESETS[preset]
    if not options:
        return preset
    for name in options:
        if name not in Config.model_fields:
            raise _unknown("option", name, Config.model_fields)
    inherited = dict(preset)
    if preset.model in _OWN_MODELS and options.get("compensation", "none") != "none":
        inherited["model"] = _OWN_MODELS[options["compensation"] == "neural"]
    return Config(**{**inherited, **options})


def _unknown(kind: str, name: object, valid: Iterable[str]) -> OptionError:
    word = str(name)[:80].lower()
    close = [known for known in valid if word in known.split("-")]
    close = close or difflib.get_close_matches(word, list(valid), n=1)
    hint = f" (did you mean {' or '.join(close)}?)" if close else ""
    return OptionError(f"unknown {kind} {name!r:.80}{hint}: the {kind}s are {', '.join(valid)}")
