"""Whisper (Radford et al., 2022), through transformers, on the `whisper` preset."""

import logging
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import MissingExtraError, OptionError
from streamfe.presets import PRESETS

_log = logging.getLogger("streamfe.whisper")

DEFAULT_MODEL = "openai/whisper-base"
_WINDOW = 3000  # the frames that the encoder takes
_OVERHANG = 2  # frames past that, which reflect-pad adds to a clip of exactly 30 s
_SILENCE = -10.0  # log10 of the floor under the mel power
_MAX_TOKENS = 440  # the decoder takes 448, its opening ones included
_TOKENS_PER_FRAME = 0.4  # English needs 0.05, Hindi 0.17 and Bengali 0.25
_LEAST_REPEATS = 4
_PARTIAL_FRAMES = 100  # a partial result costs a whole pass, so it waits for this much that is new


def clamp(features: NDArray[np.float32]) -> NDArray[np.float32]:
    """The part of Whisper's front end that needs the whole clip: an 80 dB range, then scaling."""
    return np.asarray((np.maximum(features, features.max() - 8) + 4) / 4, np.float32)


def input_features(rows: NDArray[np.float32]) -> NDArray[np.float32]:
    """Whisper's (bands, 3000) for the rows of at most 30 s.

    Its own extractor pads the audio with zeros. Rows made with `edges=reflect-pad` give the same.
    """
    if len(rows) > _WINDOW + _OVERHANG:
        raise OptionError(f"Whisper takes {_WINDOW} rows at a time, not {len(rows)}: cut the audio")
    padded = np.full((_WINDOW, rows.shape[1]), _SILENCE, np.float32)
    padded[: len(rows)] = rows[:_WINDOW]
    return np.ascontiguousarray(clamp(padded).T)


def without_loop(tokens: list[int]) -> list[int] | None:
    """If the tokens end in one phrase over and over, those up to its first time. Otherwise None."""
    for period in range(1, len(tokens) // _LEAST_REPEATS + 1):
        end = len(tokens)
        while end > period and tokens[end - 1] == tokens[end - 1 - period]:
            end -= 1
        if len(tokens) - end >= max((_LEAST_REPEATS - 1) * period, 12):
            return tokens[:end]
    return None


@lru_cache(maxsize=1)
def load(model: str) -> tuple[Any, Any]:
    """The network and its tokenizer, which all streams share."""
    try:
        import torch
        import transformers
    except ModuleNotFoundError:
        raise MissingExtraError("Whisper", "whisper") from None
    library: Any = transformers
    library.logging.set_verbosity_error()
    library.logging.disable_progress_bar()
    try:
        kind = library.WhisperForConditionalGeneration
        network = kind.from_pretrained(model, dtype=torch.float32)
        return network, library.AutoTokenizer.from_pretrained(model)
    except (OSError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise OptionError(f"cannot load the Whisper model {model!r}: {reason}") from None


class Whisper:
    """A `Recognizer`. `model` is a name on the Hugging Face hub, or a folder."""

    def __init__(
        self, config: Config, model: str = DEFAULT_MODEL, language: str | None = None
    ) -> None:
        edges = "reflect-pad" if config.edges == "reflect-pad" else "reflect"
        expected = PRESETS["whisper"].model_copy(update={"bands": config.bands, "edges": edges})
        normalised = config.cmvn or {config.cmn, config.rasta, config.compensation} != {"none"}
        if config.analysis != expected.analysis or normalised or config.stack_stride > 1:
            raise OptionError(
                "Whisper needs the preset whisper, without cmn, rasta, stacking or compensation"
            )
        self._network, self._tokenizer = load(model)
        self._bands = self._network.config.num_mel_bins
        if self._bands != config.bands:
            raise OptionError(f"{model} takes {self._bands} bands: set bands={self._bands}")
        self._settings = self._language_settings(language)
        self._rows: list[NDArray[np.float32]] = []
        self._partial = 0, ""

    def feed(self, features: NDArray[np.float32]) -> None:
        self._rows.extend(features[:, : self._bands])

    def partial(self) -> str:
        if len(self._rows) >= self._partial[0] + _PARTIAL_FRAMES:
            self._partial = len(self._rows), self._recognise(self._rows[-_WINDOW:])
        return self._partial[1]

    def finish(self) -> str:
        rows, self._rows, self._partial = self._rows, [], (0, "")
        return " ".join(
            self._recognise(rows[i : i + _WINDOW]) for i in range(0, len(rows), _WINDOW)
        )

    def _recognise(self, rows: list[NDArray[np.float32]]) -> str:
        import torch

        limit = min(24 + int(_TOKENS_PER_FRAME * len(rows)), _MAX_TOKENS)
        features = torch.from_numpy(input_features(np.array(rows))[None])
        written = self._network.generate(features, max_new_tokens=limit, **self._settings)
        tokens = written[0].tolist()
        if len(tokens) >= limit:
            if once := without_loop(tokens):
                _log.warning(
                    "Whisper fell into a loop: its repeats are left out, and words may be missing"
                )
                tokens = once
            elif limit == _MAX_TOKENS:
                # There is more speech than the decoder can write, so the halves go separately.
                third = len(rows) // 3
                cut = third + int(np.argmin(np.mean(rows[third : 2 * third], axis=1)))
                return f"{self._recognise(rows[:cut])} {self._recognise(rows[cut:])}"
            else:
                _log.warning("Whisper wrote more than anyone could have said, and was stopped")
        return str(self._tokenizer.decode(tokens, skip_special_tokens=True)).strip()

    def _language_settings(self, language: str | None) -> dict[str, str | None]:
        generation = self._network.generation_config
        known = [token.strip("<|>") for token in getattr(generation, "lang_to_id", None) or ()]
        if language and language not in (known or ["en"]):
            raise OptionError(f"the language must be one of {', '.join(sorted(known or ['en']))}")
        return {"language": language, "task": "transcribe"} if known else {}
