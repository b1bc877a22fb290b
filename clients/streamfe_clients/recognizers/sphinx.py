"""PocketSphinx's US English model on streamfe's cepstra."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import MissingExtraError, OptionError
from streamfe.presets import PRESETS
from streamfe_clients.recognizers.words import Word

_CEPSTRA = 13
_FRAME_S = 0.01


def new_decoder(language_model: Path | None = None, dictionary: Path | None = None) -> Any:
    """A decoder with its default settings, and its general English model unless given another."""
    try:
        from pocketsphinx import Decoder
    except ModuleNotFoundError:
        raise MissingExtraError("PocketSphinx", "pocketsphinx") from None
    files = {"lm": language_model, "dict": dictionary}
    files = {name: path for name, path in files.items() if path}
    for path in files.values():
        if not Path(str(path)).is_file():
            raise OptionError(f"there is no file {path}")
    try:
        return Decoder(loglevel="FATAL", **{name: str(path) for name, path in files.items()})
    except RuntimeError:
        raise OptionError(
            f"PocketSphinx cannot read {' or '.join(map(str, files.values()))}: it takes an ARPA "
            "or binary language model, and a dictionary in CMUdict's form"
        ) from None


def words_of(decoder: Any) -> str:
    hypothesis = decoder.hyp()
    return str(hypothesis.hypstr) if hypothesis else ""


class PocketSphinx:
    """A `Recognizer` for the features of `config`: `robust`, `neural` or `sphinx`."""

    def __init__(
        self, config: Config, language_model: Path | None = None, dictionary: Path | None = None
    ) -> None:
        ours = config.model_copy(update={"noise_removal": True}).analysis
        if ours != PRESETS["sphinx"].analysis or config.cmn_variance or config.stack_stride > 1:
            raise OptionError(
                "PocketSphinx needs the cepstra that it was trained on: use the preset robust, "
                "neural or sphinx, without cmn_variance or stacking"
            )
        self._decoder = new_decoder(language_model, dictionary)
        self._open = False
        if config.cmn != "none" or config.rasta != "none":
            # Normalised twice, the features are ruined. The model's own settings override
            # cmn="none" in the constructor, so it has to be set afterwards.
            self._decoder.config["cmn"] = "none"
            self._decoder.reinit_feat()

    def feed(self, features: NDArray[np.float32]) -> None:
        if not len(features):
            return
        if not self._open:
            self._decoder.start_utt()
            self._open = True
        # It makes its own deltas, would read ours as more frames, and overwrites what it is given.
        self._decoder.process_cep(features[:, :_CEPSTRA].astype(np.float32).tobytes())

    def partial(self) -> str:
        return words_of(self._decoder) if self._open else ""

    def finish(self) -> str:
        if not self._open:
            return ""
        self._decoder.end_utt()
        self._open = False
        return words_of(self._decoder)

    def words(self) -> list[Word]:
        """The segments that the text has: the others are silences and noises."""
        said, words = words_of(self._decoder).split(), list[Word]()
        for segment in self._decoder.seg() or ():
            word = re.sub(r"\(\d+\)$", "", segment.word)  # which of its pronunciations
            if [word] == said[len(words) : len(words) + 1]:
                span = segment.start_frame * _FRAME_S, (segment.end_frame + 1) * _FRAME_S
                words.append(Word(word, *span))
        return words
