"""Word error rates, with 95% bootstrap intervals (Bisani and Ney, 2004)."""

from collections.abc import Callable, Sequence
from typing import Any

import jiwer
import numpy as np
from numpy.typing import NDArray

from streamfe.training.recordings import Recording
from streamfe_clients.evaluation.decoding import Decoded
from streamfe_clients.evaluation.listing import words
from streamfe_clients.evaluation.methods import BASELINE, FOUND
from streamfe_clients.evaluation.run import Key
from streamfe_clients.recognizers.words import is_unspaced, split_words

POOLED = "all simulated"
_RESAMPLES = 2000
_LEAST_SPEAKERS = 5  # with fewer, utterances are resampled instead of speakers


def word_errors(reference: str, hypothesis: str) -> int:
    if not reference:
        return len(hypothesis.split())
    counts = jiwer.process_words(reference, hypothesis)
    return counts.substitutions + counts.deletions + counts.insertions


def shared_out(texts: Sequence[str], references: Sequence[str]) -> list[str]:
    """Words that were cut up in any way, divided among the references where they align best."""
    heard = " ".join(texts).split()
    owners = [at for at, reference in enumerate(references) for _ in reference.split()]
    shares: list[list[str]] = [[] for _ in references]
    if not owners:
        return [" ".join(heard), *[""] * (len(references) - 1)]
    for chunk in jiwer.process_words(" ".join(references), " ".join(heard)).alignments[0]:
        for offset, word in enumerate(heard[chunk.hyp_start_idx : chunk.hyp_end_idx]):
            at = chunk.ref_start_idx + (-1 if chunk.type == "insert" else offset)
            shares[owners[max(at, 0)]].append(word)
    return [" ".join(share) for share in shares]


def english_for_whisper() -> Callable[[str], str]:
    """Whisper's own normaliser, under which "$135" and the same amount in words are equal."""
    from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

    normaliser = EnglishTextNormalizer({})
    return lambda text: words(normaliser(text))


def is_english(texts: Sequence[str]) -> bool:
    """A guess for a list whose language is not given: nearly all of its letters are ASCII."""
    letters = [character.isascii() for text in texts for character in text if character.isalpha()]
    return sum(letters) >= 0.995 * len(letters)


def score(
    speakers: dict[str, list[Recording]],
    results: dict[Key, Decoded],
    methods: Sequence[str],
    environments: Sequence[str],
    known: Sequence[str],
    normalise: Callable[[str], str] = words,
) -> dict[str, Any]:
    """The report. `environments` start with the recordings as they are; `known` are the model's."""

    def in_units(text: str) -> str:
        return " ".join(split_words(normalise(text)))

    recordings = [recording for group in speakers.values() for recording in group]
    said = {speaker: [in_units(r.text) for r in group] for speaker, group in speakers.items()}
    references = [text for group in said.values() for text in group]
    by_speaker = len(speakers) >= _LEAST_SPEAKERS
    units = np.arange(len(recordings))
    if by_speaker:
        units = np.repeat(np.arange(len(speakers)), [len(group) for group in speakers.values()])
    # Row 0 is the sample itself. Every cell shares the others, so that differences are paired.
    count = units[-1] + 1
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    draws = np.vstack([np.ones(count), draws])

    def resampled(values: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.asarray(draws @ np.bincount(units, values), np.float64)

    lengths = np.array([len(text.split()) for text in references])
    spoken = resampled(lengths)
    first = np.array([at == 0 for group in speakers.values() for at in range(len(group))])
    cells: dict[tuple[str, str], dict[str, Any]] = {}
    errors = {}
    for method in methods:
        for environment in environments:
            decoded = [results[method, environment, speaker] for speaker in speakers]
            texts = []
            for stream, expected in zip(decoded, said.values(), strict=True):
                heard = list(map(in_units, stream.texts))
                texts += shared_out(heard, expected) if method.endswith(FOUND) else heard
            errors[method, environment] = np.array(
                [word_errors(*pair) for pair in zip(references, texts, strict=True)]
            )
            cell = cells[method, environment] = {"hypotheses": texts}
            if choices := [name for stream in decoded for name in stream.choices or ()]:
                cell["chosen"] = {name: choices.count(name) for name in sorted(set(choices))}
                if environment in known:
                    cell["selection_accuracy"] = 100 * choices.count(environment) / len(choices)
        if len(environments) > 2:
            errors[method, POOLED] = np.sum([errors[method, e] for e in environments[1:]], axis=0)
            cells[method, POOLED] = {}

    rows = []
    for (method, environment), cell in cells.items():
        wrong_words = resampled(errors[method, environment])
        repeats = len(environments) - 1 if environment == POOLED else 1
        all_words = repeats * spoken
        row: dict[str, Any] = {"method": method, "environment": environment}
        row |= {"words": int(all_words[0]), "errors": int(wrong_words[0])}
        row |= _estimate("wer", 100 * wrong_words / np.maximum(all_words, 1))
        # Before a speaker's first utterance nothing has adapted, so it shows the cold start.
        cold = errors[method, environment] @ first / max(repeats * (lengths @ first), 1)
        row["first_utterance_wer"] = round(100 * float(cold), 2)
        rival = BASELINE + FOUND * method.endswith(FOUND)
        if method != rival and rival in methods:
            baseline = resampled(errors[rival, environment])
            row |= _estimate(
                "fewer_errors", 100 * (baseline - wrong_words) / np.maximum(baseline, 1)
            )
        rows.append(row | cell)
    return {
        "version": 1,
        "resampled": "speakers" if by_speaker else "utterances",
        "draws_from": int(count),
        "by_character": any(is_unspaced(c) for text in references for c in text),
        "recordings": [
            {"path": str(r.path), "speaker": r.speaker, "text": r.text} for r in recordings
        ],
        "results": rows,
    }


def _estimate(name: str, values: NDArray[np.float64]) -> dict[str, Any]:
    interval = np.percentile(values[1:], [2.5, 97.5]).round(2).tolist()
    return {name: round(float(values[0]), 2), f"{name}_interval": interval}
