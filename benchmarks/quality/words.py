"""What each fault costs whisper-tiny in words, on the training part of the corpus."""

import numpy as np

from benchmarks import judges
from benchmarks.quality.material import STRENGTHS

WHISPER = "openai/whisper-tiny"
_SWEPT, _MIXED = 20, 64  # utterances
_COSTS_WORDS = 2  # points of word errors, above those of the clean speech


def sweep(material):
    """Clips by fault and strength, each with its text. `None` has the clean ones."""
    random = np.random.default_rng(0)
    utterances = material.utterances(_SWEPT + _MIXED, longest_s=15)
    swept, mixed = utterances[:_SWEPT], utterances[_SWEPT:]
    cells = {None: [(speech, text) for speech, _, text in swept]}
    for code, (_, strengths) in STRENGTHS.items():
        for strength in strengths:
            cells[code, strength] = [
                (material.spoil(speech, code, strength, random), text) for speech, _, text in swept
            ]
    cells["mixed"] = [(material.spoil_at_random(speech, random), text) for speech, _, text in mixed]
    return cells


def error_rates(cases):
    """Each clip's share of wrong words, at most 1, and its number of words."""
    clips, texts = map(list, zip(*cases, strict=True))
    words = judges.word_counts(texts)
    return np.minimum(judges.errors_of(WHISPER, clips, texts) / words, 1), words


def print_costs(cells, rates, words):
    """A star marks the weakest strength from which on a fault costs words."""
    keys = [key for key, cases in cells.items() for _ in cases]

    def percent(cell):
        return 100 * np.average(rates, weights=words * [key == cell for key in keys])

    clean = percent(None)
    print(f"clean: {clean:.1f}% of {words[:_SWEPT].sum()} words")
    for code, (unit, strengths) in STRENGTHS.items():
        errors = [percent((code, strength)) for strength in strengths]
        costly = [min(errors[n:]) >= clean + _COSTS_WORDS for n in range(len(errors))]
        stars = np.diff(costly, prepend=False)
        row = zip(strengths, errors, stars.tolist(), strict=True)
        print(f"{code} ({unit}):", ", ".join(f"{s}: {e:.1f}%{'*' * star}" for s, e, star in row))
