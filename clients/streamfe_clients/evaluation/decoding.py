"""One speaker's stream, decoded by one method."""

import hashlib
import io
import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from streamfe import Config, FrontEnd, __version__
from streamfe.compensation.model import model_for
from streamfe.engine.lanes import Floats
from streamfe.formats.atomic import atomic_write
from streamfe.frames import Frames, joined
from streamfe_clients.evaluation.audio import microphone_of
from streamfe_clients.evaluation.methods import (
    BASELINE,
    CLEANING,
    FOUND,
    RATE,
    Setup,
    known_environments,
)
from streamfe_clients.reading import as_block, push
from streamfe_clients.recognizers import Transcriber
from streamfe_clients.recognizers.choice import Choice
from streamfe_clients.recognizers.sphinx import new_decoder, words_of
from streamfe_clients.recognizers.transcriber import takes_audio

_BLOCK = RATE // 10


@dataclass(frozen=True)
class Decoded:
    """For each utterance, the words, and the environment that was chosen if the method chooses."""

    texts: list[str]
    choices: list[str] | None = None


def utterance_frames(front_end: FrontEnd, stream: list[Floats]) -> list[Frames]:
    """Each utterance pushed and flushed in turn. A second column is a reference."""
    cancels = getattr(front_end.config, "echo", "none") != "none"
    blocks = (as_block(x if cancels else microphone_of(x), cancels) for x in stream)
    return [joined([push(front_end, block), front_end.flush()]) for block in blocks]


def listen(config: Config, stream: list[Floats]) -> tuple[list[Floats], list[str]]:
    """Each utterance's features from a cold start, and the environment of most of its speech."""
    front_end = FrontEnd(config, RATE)
    utterances, names = utterance_frames(front_end, stream), dict(enumerate(front_end.environments))
    votes = [Counter(frames.environment[frames.speech].tolist()) for frames in utterances]
    choices = [names.get(vote.most_common(1)[0][0], "") if vote else "" for vote in votes]
    return [frames.features for frames in utterances], choices


def _audio_out(config: Config, stream: list[Floats]) -> list[Floats]:
    utterances = utterance_frames(FrontEnd(config, RATE, audio=True), stream)
    return [frames.audio for frames in utterances if frames.audio is not None]


def decode(method: str, environment: str, stream: list[Floats], setup: Setup) -> Decoded:
    """`stream` is the utterances, or one recording for a method that finds them itself."""
    name, finds = method.removesuffix(FOUND), method.endswith(FOUND)
    if setup.for_sphinx and (name == BASELINE or name in CLEANING):
        heard = (
            map(microphone_of, stream)
            if name == BASELINE
            else _audio_out(setup.config(name), stream)
        )
        audio = [np.clip(np.rint(x * 32768), -32768, 32767).astype(np.int16) for x in heard]
        audio = _cut_by_pocketsphinx(audio[0]) if finds else audio
        return Decoded(_cached(lambda: _decode_audio(audio, setup.choice), audio, setup))
    config = setup.config(method, **_told(name, environment, stream, setup))
    as_audio, choices = takes_audio(setup.choice.own_class), None
    if finds:
        frames = joined(utterance_frames(FrontEnd(config, RATE), stream))
        utterances = found_utterances(frames, config, as_audio=as_audio)
    elif as_audio:
        utterances = _audio_out(config, stream)
    else:
        utterances, chosen = listen(config, stream)
        choices = chosen if config.compensation in ("mfcdcn", "imfcdcn") else None
    if not setup.choice.own_class:  # ours use no deltas, so those must not change the cache's key
        utterances = [rows[:, : config.static_dim] for rows in utterances]
    if name == "none":
        # The acoustic model is centred on zero, so the fixed mean of clean speech is taken off.
        model, config = model_for(setup.config("imfcdcn")), setup.config("running-cmn")
        utterances = [(rows - model["mean"]).astype(np.float32) for rows in utterances if model]
    return Decoded(decode_features(utterances, config, setup), choices)


def found_utterances(frames: Frames, config: Config, *, as_audio: bool = False) -> list[Floats]:
    """What `streamfe transcribe` would give its recogniser, for each utterance."""
    collector = _Collector("audio" if as_audio else "features")
    transcriber = Transcriber(collector, config)
    list(transcriber.push(frames))
    list(transcriber.finish())
    return collector.utterances


class _Collector:
    def __init__(self, takes: str) -> None:
        self.takes = takes
        self.utterances: list[Floats] = []
        self._rows: list[Floats] = []

    def feed(self, features: Floats) -> None:
        self._rows.append(features)

    def partial(self) -> str:
        return ""

    def finish(self) -> str:
        self.utterances.append(np.concatenate(self._rows))
        self._rows = []
        return ""


def decode_features(utterances: list[Floats], config: Config, setup: Setup) -> list[str]:
    def run() -> list[str]:
        recognizer, texts = setup.choice.recognizer(config), []
        for features in utterances:
            recognizer.feed(features)
            texts.append(recognizer.finish() or "")
        return texts

    return _cached(run, utterances, setup)


def _told(method: str, environment: str, stream: list[Floats], setup: Setup) -> dict[str, str]:
    """SDCN and FCDCN must be told. Where the model lacks it, IMFCDCN's usual choice stands in."""
    if method not in ("sdcn", "fcdcn"):
        return {}
    known = known_environments(setup)
    if environment not in known:
        choices = Counter(filter(None, listen(setup.config("imfcdcn"), stream)[1]))
        environment = choices.most_common(1)[0][0] if choices else known[0]
    return {"environment": environment}


def _cut_by_pocketsphinx(samples: Any) -> list[Any]:
    from pocketsphinx import Segmenter

    segmenter = Segmenter(sample_rate=RATE)
    # It ends an open utterance only if the last read is short, which one more sample ensures.
    size = segmenter.frame_bytes // 2
    audio = io.BytesIO(np.pad(samples, (0, int(len(samples) % size == 0))).tobytes())
    return [np.frombuffer(segment.pcm, np.int16) for segment in segmenter.segment(audio)]


def _decode_audio(stream: list[Any], choice: Choice) -> list[str]:
    decoder = new_decoder(choice.language_model, choice.dictionary)
    texts = []
    for samples in stream:
        decoder.start_utt()
        for start in range(0, len(samples), _BLOCK):
            decoder.process_raw(samples[start : start + _BLOCK].tobytes())
        decoder.end_utt()
        texts.append(words_of(decoder))
    return texts


def _cached(run: Callable[[], list[str]], inputs: list[Any], setup: Setup) -> list[str]:
    """Decoding is slow, so its result is kept under a digest of all that it depends on."""
    if setup.cache is None or setup.choice.own_class:  # what that depends on is not known
        return run()
    choice = setup.choice
    if setup.for_whisper:
        versions = f"{version('transformers')} {__version__}"
        parts = [f"{versions} {choice.whisper_model} {choice.language}".encode()]
    else:
        files = (choice.language_model, choice.dictionary)
        parts = [version("pocketsphinx").encode(), *(f.read_bytes() if f else b"" for f in files)]
    parts += [array.tobytes() for array in inputs]
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts))
    path = setup.cache / f"{digest.hexdigest()[:32]}.json"
    try:
        return [str(text) for text in json.loads(path.read_bytes())["texts"]]
    except (OSError, ValueError, KeyError, TypeError):
        texts = run()
    with atomic_write(path) as file:
        file.write(json.dumps({"version": 1, "texts": texts}).encode())
    return texts
