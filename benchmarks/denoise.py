"""What `denoise=learned` does to recognisers' word errors, on real far-field and on clean speech.

    python -m benchmarks.denoise CORPUS [--judges MODEL ...] [--sets far clean] [--model FILE]

Each recording starts cold. Intervals resample speakers. It needs the extras `benchmarks`,
`evaluate` and `whisper`.
"""

import argparse
import os
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.cancellers import RATE, ours
from benchmarks.judges import WAV2VEC2, errors_of, percent, word_counts
from streamfe.training.recordings import read_at
from streamfe_clients.evaluation.listing import read_listing

SETS = {"far": "extra/real/voices.tsv", "clean": "librispeech/dev.tsv"}
JUDGES = (WAV2VEC2, "openai/whisper-tiny", "openai/whisper-base")


def compare(listing, judges, model):
    recordings = read_listing(listing)
    texts, speakers = [r.text for r in recordings], [r.speaker for r in recordings]
    heard = [read_at(recording.path, RATE) for recording in recordings]
    cleaned = [ours(clip, denoise="learned", denoise_model=model).audio for clip in heard]
    counts = word_counts(texts)
    print(f"{listing.name}, {counts.sum()} words: errors in % before, after, and % fewer")
    for judge in judges:
        before, after = (errors_of(judge, clips, texts) for clips in (heard, cleaned))
        rates = (f"{100 * errors.sum() / counts.sum():.1f}" for errors in (before, after))
        print(f"  {judge:30}", *rates, percent(before - after, before, speakers), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--judges", nargs="+", default=JUDGES, metavar="MODEL")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--model")
    arguments = parser.parse_args()
    for name in arguments.sets:
        compare(arguments.corpus / SETS[name], arguments.judges, arguments.model)
