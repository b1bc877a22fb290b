"""The methods that are compared, and one speaker's stream decoded by one of them."""

import hashlib
import json
from collections import Counter
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from streamfe import Config, FrontEnd
from streamfe.engine.lanes import Floats
from streamfe.environment.model import load_model, model_for
from streamfe.formats.atomic import atomic_write
from streamfe.presets import resolve
from streamfe.training.features import utterance_frames
from streamfe_clients.recognizers.sphinx import PocketSphinx, new_decoder, words_of

RATE = 16000
BASELINE = "baseline"
_BLOCK = RATE // 10

# Each is `robust` with these options. The baseline is PocketSphinx's own live front end.
METHODS: dict[str, dict[str, Any]] = {
    BASELINE: {"compensation": "none"},
    "none": {"compensation": "none", "cmn": "none"},
    "rasta": {"compensation": "none", "cmn": "none", "rasta": "highpass"},
    "running-cmn": {"compensation": "none"},
    "utterance-cmn": {"compensation": "none", "cmn": "utterance"},
    **{
        name: {"compensation": name}
        for name in ("sdcn", "fcdcn", "mfcdcn", "imfcdcn", "cdcn", "bsdcn", "neural")
    },
}


@dataclass(frozen=True)
class Setup:
    models: tuple[str, ...] = ()  # in place of the bundled ones, for the methods that they serve
    language_model: Path | None = None
    dictionary: Path | None = None
    cache: Path | None = None

    def config(self, method: str, **more: Any) -> Config:
        wanted = "network" if method == "neural" else "tables"
        model = next((name for name in self.models if wanted in load_model(name).parts), None)
        return resolve("robust", {**METHODS[method], "deltas": 0, "model": model, **more})


@dataclass(frozen=True)
class Decoded:
    """For each utterance, the words, and the environment that was chosen if the method chooses."""

    texts: list[str]
    choices: list[str] | None = None


def listen(config: Config, stream: list[Floats]) -> tuple[list[Floats], list[str]]:
    """Each utterance's features from a cold start, and the environment of most of its speech."""
    front_end = FrontEnd(config, RATE)
    utterances, names = utterance_frames(front_end, stream), dict(enumerate(front_end.environments))
    votes = [Counter(frames.environment[frames.speech].tolist()) for frames in utterances]
    choices = [names.get(vote.most_common(1)[0][0], "") if vote else "" for vote in votes]
    return [frames.features for frames in utterances], choices


def decode(method: str, environment: str, stream: list[Floats], setup: Setup) -> Decoded:
    if method == BASELINE:
        audio = [np.clip(np.rint(x * 32768), -32768, 32767).astype(np.int16) for x in stream]
        return Decoded(_cached(partial(_decode_audio, audio, setup), audio, setup))
    told = {}
    if method in ("sdcn", "fcdcn"):
        told = {"environment": _stand_in(environment, stream, setup)}
    config = setup.config(method, **told)
    features, choices = listen(config, stream)
    if method == "none":
        # The acoustic model is centred on zero, so the fixed mean of clean speech is taken off.
        model = model_for(setup.config("imfcdcn"))
        features = [(rows - model["mean"]).astype(np.float32) for rows in features if model]
    texts = _cached(partial(_decode_features, features, setup), features, setup)
    return Decoded(texts, choices if method in ("mfcdcn", "imfcdcn") else None)


def known_environments(setup: Setup) -> tuple[str, ...]:
    model = model_for(setup.config("imfcdcn"))
    return model.environments if model else ()


def _stand_in(environment: str, stream: list[Floats], setup: Setup) -> str:
    """SDCN and FCDCN must be told. Where the model lacks it, IMFCDCN's usual choice stands in."""
    known = known_environments(setup)
    if environment in known:
        return environment
    choices = Counter(filter(None, listen(setup.config("imfcdcn"), stream)[1]))
    return choices.most_common(1)[0][0] if choices else known[0]


def _decode_audio(stream: list[Any], setup: Setup) -> list[str]:
    decoder = new_decoder(setup.language_model, setup.dictionary)
    texts = []
    for samples in stream:
        decoder.start_utt()
        for start in range(0, len(samples), _BLOCK):
            decoder.process_raw(samples[start : start + _BLOCK].tobytes())
        decoder.end_utt()
        texts.append(words_of(decoder))
    return texts


def _decode_features(stream: list[Floats], setup: Setup) -> list[str]:
    normalised = setup.config("running-cmn")  # as they all are, so the decoder's CMN is off
    recognizer = PocketSphinx(normalised, setup.language_model, setup.dictionary)
    texts = []
    for features in stream:
        recognizer.feed(features)
        texts.append(recognizer.finish())
    return texts


def _cached(run: "partial[list[str]]", inputs: list[Any], setup: Setup) -> list[str]:
    """Decoding is slow, so its result is kept under a digest of all that it depends on."""
    if setup.cache is None:
        return run()
    files = [
        path.read_bytes() if path else b"" for path in (setup.language_model, setup.dictionary)
    ]
    parts = [version("pocketsphinx").encode(), *files, *(array.tobytes() for array in inputs)]
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts))
    path = setup.cache / f"{digest.hexdigest()[:32]}.json"
    try:
        return [str(text) for text in json.loads(path.read_bytes())["texts"]]
    except (OSError, ValueError, KeyError, TypeError):
        texts = run()
    with atomic_write(path) as file:
        file.write(json.dumps({"version": 1, "texts": texts}).encode())
    return texts
