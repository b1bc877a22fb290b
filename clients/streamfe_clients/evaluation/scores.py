"""Word error rates, with 95% bootstrap intervals (Bisani and Ney, 2004)."""

from collections.abc import Sequence
from typing import Any

import jiwer
import numpy as np
from numpy.typing import NDArray

from streamfe.training.recordings import Recording
from streamfe_clients.evaluation.listing import words
from streamfe_clients.evaluation.methods import BASELINE, Decoded
from streamfe_clients.evaluation.run import Key

POOLED = "all simulated"
_RESAMPLES = 2000
_LEAST_SPEAKERS = 5  # with fewer, utterances are resampled instead of speakers


def word_errors(reference: str, hypothesis: str) -> int:
    if not reference:
        return len(hypothesis.split())
    counts = jiwer.process_words(reference, hypothesis)
    return counts.substitutions + counts.deletions + counts.insertions


def score(
    speakers: dict[str, list[Recording]],
    results: dict[Key, Decoded],
    methods: Sequence[str],
    environments: Sequence[str],
    known: Sequence[str],
) -> dict[str, Any]:
    """The report. `environments` start with the recordings as they are; `known` are the model's."""
    recordings = [recording for group in speakers.values() for recording in group]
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

    lengths = np.array([len(recording.text.split()) for recording in recordings])
    spoken = resampled(lengths)
    first = np.array([at == 0 for group in speakers.values() for at in range(len(group))])
    cells: dict[tuple[str, str], dict[str, Any]] = {}
    errors = {}
    for method in methods:
        for environment in environments:
            decoded = [results[method, environment, speaker] for speaker in speakers]
            texts = [words(text) for stream in decoded for text in stream.texts]
            errors[method, environment] = np.array(
                [word_errors(r.text, text) for r, text in zip(recordings, texts, strict=True)]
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
        if method != BASELINE and BASELINE in methods:
            baseline = resampled(errors[BASELINE, environment])
            row |= _estimate(
                "fewer_errors", 100 * (baseline - wrong_words) / np.maximum(baseline, 1)
            )
        rows.append(row | cell)
    return {
        "version": 1,
        "resampled": "speakers" if by_speaker else "utterances",
        "recordings": [
            {"path": str(r.path), "speaker": r.speaker, "text": r.text} for r in recordings
        ],
        "results": rows,
    }


def _estimate(name: str, values: NDArray[np.float64]) -> dict[str, Any]:
    interval = np.percentile(values[1:], [2.5, 97.5]).round(2).tolist()
    return {name: round(float(values[0]), 2), f"{name}_interval": interval}
