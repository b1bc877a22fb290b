"""Whisper (Radford et al., 2022), through transformers, on the `whisper` preset."""

import logging
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfe.config import Config
from streamfe.errors import MissingExtraError, OptionError
from streamfe.presets import PRESETS
from streamfe_clients.recognizers import alignment
from streamfe_clients.recognizers.language import StreamLanguage
from streamfe_clients.recognizers.words import Word

_log = logging.getLogger("streamfe.whisper")

DEFAULT_MODEL = "openai/whisper-base"
_WINDOW = 3000  # the frames that the encoder takes
_OVERHANG = 2  # frames past that, which reflect-pad adds to a clip of exactly 30 s
_SILENCE = -10.0  # log10 of the floor under the mel power
_MAX_TOKENS = 440  # the decoder takes 448, its opening ones included
_TOKENS_PER_FRAME = 0.4  # English needs 0.05, Hindi 0.17 and Bengali 0.25
_FRAME_S = 0.01
_LEAST_REPEATS = 4
_PARTIAL_FRAMES = 100  # a partial result costs a whole pass, so it waits for this much that is new
_LOOPED = "Whisper fell into a loop: its repeats are left out, and words may be missing"
_STOPPED = "Whisper wrote more than anyone could have said, and was stopped"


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


class Hearing(NamedTuple):
    """One pass of Whisper over some rows."""

    text: str
    words: list[Word]
    no_speech: float  # the probability that it gives to there being no words
    log_probability: float  # of its tokens, on average
    languages: dict[str, float]  # each one's probability, unless the model knows only English
    seconds: float
    fault: str = ""  # what a user should be told of the text

    @property
    def is_speech(self) -> bool:
        """Neither sign will do alone: Whisper doubts lone words, and the tokens of rare languages.

        The numbers were chosen with whisper-tiny, on sounds, digits, Common Voice and calls.
        """
        if self.no_speech < 0.3 or self.log_probability > -0.6:
            return True
        return self.no_speech - self.log_probability / 4 < 0.75 + 0.04 * min(self.seconds, 10)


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
        self._generation = self._network.generation_config
        tokens = getattr(self._generation, "lang_to_id", None) or {}
        self._language_tokens = {name.strip("<|>"): token for name, token in tokens.items()}
        if language and language not in (known := sorted(self._language_tokens) or ["en"]):
            raise OptionError(f"the language must be one of {', '.join(known)}")
        self._language = StreamLanguage(language)
        self._rows: list[NDArray[np.float32]] = []
        self._words: list[Word] = []
        self._partial = 0, ""

    def feed(self, features: NDArray[np.float32]) -> None:
        self._rows.extend(features[:, : self._bands])

    def partial(self) -> str:
        if len(self._rows) >= self._partial[0] + _PARTIAL_FRAMES:
            heard = self.hear(np.array(self._rows[-_WINDOW:]))
            self._partial = len(self._rows), heard.text if heard.is_speech else ""
        return self._partial[1]

    def finish(self) -> str:
        rows, self._rows, self._partial = np.array(self._rows), [], (0, "")
        texts, self._words = [], []
        for start in range(0, len(rows), _WINDOW):
            heard = self.hear(rows[start : start + _WINDOW])
            if not heard.is_speech:
                _log.debug("taken for a sound, and not for the words %r", heard.text)
                continue
            if heard.fault:
                _log.warning(heard.fault)
            self._language.learn(heard.languages, heard.seconds)
            texts.append(heard.text)
            self._words += _later(heard.words, start)
        return " ".join(texts)

    def words(self) -> list[Word]:
        return self._words

    def hear(self, rows: NDArray[np.float32]) -> Hearing:
        """Recognise at most 30 s, and leave the stream as it was."""
        import torch

        seconds = len(rows) * _FRAME_S
        with torch.inference_mode():
            features = torch.from_numpy(input_features(rows)[None])
            encoded = self._network.model.encoder(features)
            opening = [self._generation.decoder_start_token_id]
            logits = self._logits(encoded, opening)[0]
            # Whisper's vocabulary has the token for "no speech" just before that for "no times".
            no_speech = float(logits.softmax(-1)[self._generation.no_timestamps_token_id - 1])
            shares = logits[list(self._language_tokens.values())].softmax(-1).tolist()
            languages = dict(zip(self._language_tokens, shares, strict=True))
            settings: dict[str, Any] = {}
            if languages:
                language = self._language.choose(languages, seconds)
                settings = {"language": language, "task": "transcribe"}
                opening += (
                    self._language_tokens[language],
                    self._generation.task_to_id["transcribe"],
                )
            opening.append(self._generation.no_timestamps_token_id)

            limit = min(24 + int(_TOKENS_PER_FRAME * len(rows)), _MAX_TOKENS)
            written = self._network.generate(
                features,
                encoder_outputs=encoded,
                max_new_tokens=limit,
                force_unique_generate_call=True,
                **settings,
            )
            end = self._tokenizer.eos_token_id  # the tokens above it are no text either
            tokens, fault = [token for token in written[0].tolist() if token < end], ""
            if len(tokens) >= limit:
                if once := without_loop(tokens):
                    tokens, fault = once, _LOOPED
                elif limit == _MAX_TOKENS:
                    return self._hear_in_halves(rows)
                else:
                    fault = _STOPPED

            with alignment.watching_attention(self._network) as heads:
                logits = self._logits(encoded, opening + tokens)[len(opening) - 1 :]
            scores = logits.log_softmax(-1)[range(len(logits)), [*tokens, end]]
            starts = alignment.token_starts(heads, len(opening) - 1, max(len(rows) // 2, 1))
        text = str(self._tokenizer.decode(tokens, skip_special_tokens=True)).strip()
        words = alignment.timed_words(tokens, starts, self._tokenizer)
        quiet = alignment.quiet_steps(rows)
        words = [alignment.without_opening_pause(word, quiet) for word in words]
        return Hearing(text, words, no_speech, float(scores.mean()), languages, seconds, fault)

    def _logits(self, encoded: Any, tokens: list[int]) -> Any:
        """For the token after each of these."""
        import torch

        given = {"encoder_outputs": encoded, "decoder_input_ids": torch.tensor([tokens])}
        return self._network(**given, use_cache=False).logits[0]

    def _hear_in_halves(self, rows: NDArray[np.float32]) -> Hearing:
        """For more speech than the decoder can write. The cut is at the quietest middle row."""
        third = len(rows) // 3
        cut = third + int(np.argmin(np.mean(rows[third : 2 * third], axis=1)))
        first, second = self.hear(rows[:cut]), self.hear(rows[cut:])
        return first._replace(
            text=f"{first.text} {second.text}",
            words=first.words + _later(second.words, cut),
            seconds=first.seconds + second.seconds,
            fault=first.fault or second.fault,
        )


def _later(words: list[Word], rows: int) -> list[Word]:
    return [
        Word(text, start + rows * _FRAME_S, end + rows * _FRAME_S) for text, start, end in words
    ]
