"""`talkers=nearest` against `talkers=any` and Silero, when a second voice is in the room.

    python -m benchmarks.talkers CORPUS [--tuning]

Settings are chosen on training speakers and rooms (`--tuning`). It needs the extra `train`.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.detection import AFTER, BEFORE, SILERO, endpointed, heard, show, silero, speakers_of
from streamfe.training.recordings import read_at
from streamfe.training.scenes import HOP, filtered, label
from streamfe.training.silero import RATE
from streamfe.training.simulation import with_rms
from streamfe_clients.evaluation.listing import read_listing

LEVEL, TURNS = 0.05, 8
DETECTORS = {
    "nearest": lambda x: heard(x, detector="learned-2", talkers="nearest").speech_probability,
    "any": lambda x: heard(x, detector="learned-2").speech_probability,
    "Silero": silero,
}


def conversation(recordings, random):
    """One person's turns, a few decibels apart and with pauses between, and their spans of hops."""
    parts, spans, at = [], [], 0
    for recording in recordings[:TURNS]:
        turn, pause = label(read_at(recording.path, RATE), SILERO), random.integers(200, 600)
        parts += [turn.samples * 10 ** (random.normal(0, 2) / 20), np.zeros(pause * HOP)]
        spans.append(at + np.flatnonzero(turn.speech)[[0, -1]])
        at += len(turn.speech) + pause
    return np.concatenate(parts), spans


def scenes(corpus, part, down_db):
    """Simulated: a near talker, and from 1 s on, read speech from across a measured room."""
    random = np.random.default_rng(0)
    rooms = sorted(corpus.glob(f"extra/rooms/{part}/*.flac"))
    rivals = list(speakers_of(corpus / f"librispeech/{part}.tsv").values())
    for index, recordings in enumerate(list(speakers_of(corpus / f"an4/{part}.tsv").values())[:12]):
        near, spans = conversation(recordings, random)
        talk = np.concatenate([read_at(r.path, RATE) for r in rivals[index % len(rivals)]])
        far = filtered(np.resize(talk, len(near)), read_at(rooms[index % len(rooms)], RATE))
        far = with_rms(far, LEVEL * 10 ** (-down_db / 20))
        far[:RATE] = 0
        yield (near + far + random.normal(0, LEVEL / 300, len(near))).astype(np.float32), spans


def real(corpus, kinds):
    """Each far-field recording, and the span of its speech by Silero at a high threshold."""
    for recording in read_listing(corpus / "extra/real/voices.tsv"):
        if recording.path.name.split("-")[1] in kinds:
            samples = read_at(recording.path, RATE)
            yield samples, silero(samples) > 0.9


def errors(detect, material):
    """The % of the pauses that is called speech, and of the turns that are mostly found."""
    in_pauses, found = [], []
    for samples, spans in material:
        inside = endpointed(detect(samples))
        pause = np.ones(len(inside), bool)
        for first, last in spans:
            pause[max(first - BEFORE, 0) : last + AFTER] = False
            found.append(inside[first:last].mean() > 0.5)
        in_pauses.append(inside[pause])
    return f"{100 * np.concatenate(in_pauses).mean():.1f}, {sum(found)} of {len(found)}"


def compare(corpus, part):
    show("% of pauses called speech, turns found", DETECTORS)
    for down_db in (10, 15, 20, 200):
        material = list(scenes(corpus, part, down_db))
        title = f"second talker {down_db} dB down" if down_db < 200 else "no second talker"
        show(title, (errors(detect, material) for detect in DETECTORS.values()))
    for kind in ("tele", "babb", "none"):
        material = list(real(corpus, [kind]))
        flags = [[(endpointed(d(x)), speech) for x, speech in material] for d in DETECTORS.values()]
        kept = (np.concatenate([inside[speech] for inside, speech in each]) for each in flags)
        show(f"real, {kind}: % of the talker kept", (f"{100 * k.mean():.1f}" for k in kept))
        called = (np.concatenate([inside for inside, _ in each]) for each in flags)
        show(f"real, {kind}: % of all called speech", (f"{100 * c.mean():.1f}" for c in called))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    compare(arguments.corpus, "train" if arguments.tuning else "dev")
