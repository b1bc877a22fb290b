"""The learned detectors against Silero VAD and the energy detector, on dev material only.

    python -m benchmarks.detection CORPUS            frames, scenes, sounds, digits and CPU time
    python -m benchmarks.detection CORPUS --whisper  Whisper's word errors with each one's endpoints

It needs the extras `train` and `evaluate`. All probabilities go through the same endpointer.
"""

import argparse
import csv
import os
import re
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy import ndimage, signal, stats

from streamfe import Frames, FrontEnd
from streamfe.frames import FLAGS, SPEECH, joined
from streamfe.presets import resolve
from streamfe.training import recipe
from streamfe.training.recordings import read_at
from streamfe.training.scenes import HOP, audible, label
from streamfe.training.silero import CHUNK, RATE, Silero
from streamfe.training.simulation import rms, with_rms
from streamfe_clients.evaluation.listing import read_listing
from streamfe_clients.evaluation.run import scene_of

SCENES = Path(__file__).parents[1] / "recipes" / "scenes.toml"
ONSET, PAUSE = 3, 60  # the endpointer's defaults, in frames
# A start that is so many frames late loses nothing, since every consumer keeps a lead-in. The
# labels also take in up to 0.12 s of breath before the first word.
FORGIVEN = (20, 10)
BEFORE, AFTER = 20, 80  # frames around an utterance that count as neither speech nor pause
SILERO = Silero()


def heard(samples, preset="kaldi-mfcc", **options):
    front_end = FrontEnd(preset, **options)
    return joined([front_end.push(samples), front_end.flush()])


def silero(samples):
    """For each frame, the result of the latest chunk that was complete when the frame was."""
    ends = np.arange(400, len(samples) + 1, HOP)
    return np.r_[0, SILERO.probabilities(samples)][ends // CHUNK]


DETECTORS = {
    "learned-2": lambda samples: heard(samples, detector="learned-2").speech_probability,
    "learned": lambda samples: heard(samples, detector="learned").speech_probability,
    "Silero": silero,
    "energy": lambda samples: heard(samples).speech_probability,
}


def endpointed(probabilities, pause=PAUSE):
    inside, run, quiet, flags = False, 0, 0, []
    for speech in (probabilities >= 0.5).tolist():
        run, quiet = (run + 1, 0) if speech else (0, quiet + 1)
        inside = quiet <= pause if inside else run >= ONSET
        flags.append(inside)
    return np.array(flags, bool)


def area_under_curve(scores, truth):
    pairs = truth.sum() * (~truth).sum()
    return stats.mannwhitneyu(scores[truth], scores[~truth]).statistic / pairs


def table_rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def labelled_recordings(real):
    """Each real set's recordings, with the times at which people speak."""
    meetings = [
        (read_at(path, RATE), np.loadtxt(path.with_suffix(".txt"), ndmin=2))
        for path in sorted(real.glob("ami/*.flac"))
    ]
    spoken = {}
    for row in table_rows(real / "calls-segments.tsv"):
        if re.sub(r"\[.*?]|<.*?>", "", row["text"]).strip():
            spoken.setdefault(row["path"], []).append((float(row["start"]), float(row["end"])))
    calls = [(read_at(real / path, RATE), spans) for path, spans in spoken.items()]
    return {"real meetings": meetings, "real calls": calls}


def frame_auc(detect, recordings):
    scores, truths = [], []
    for samples, spans in recordings:
        scores.append(detect(samples))
        centres = (np.arange(len(scores[-1])) * HOP + 200) / RATE
        truths.append(np.any([(a <= centres) & (centres < b) for a, b in spans], axis=0))
    return area_under_curve(np.concatenate(scores), np.concatenate(truths))


def speakers_of(listing):
    speakers = {}
    for recording in read_listing(listing):
        speakers.setdefault(recording.speaker, []).append(recording)
    return speakers


def environments(corpus, names=None):
    written = recipe.read_recipe(SCENES)
    return recipe.simulations({name: written[name] for name in names or written}, corpus, RATE, [])


def scenes(corpus):
    """Each scene's environment and samples, and which frames are speech and which are pause."""
    simulations = environments(corpus)
    for speaker, recordings in speakers_of(corpus / "an4/dev.tsv").items():
        clean = [read_at(recording.path, RATE) for recording in recordings[:6]]
        labels = [label(samples, SILERO).speech for samples in clean]
        for simulation in simulations:
            samples, spans = scene_of(simulation, speaker, clean, seed=0)
            speech, pause = np.zeros(len(samples) // HOP, bool), np.ones(len(samples) // HOP, bool)
            for span, flags in zip(spans, labels, strict=True):
                spoken = span.start // HOP + np.flatnonzero(flags)
                speech[spoken] = True
                pause[spoken[0] - BEFORE : spoken[-1] + AFTER] = False
            yield simulation.name, samples, speech[1:], pause[1:]  # frame t is centred on hop t + 1


def scene_errors(detect, material):
    """By environment and for all: the % of pause called speech, and of speech missed (twice)."""
    counts = {}
    for name, samples, speech, pause in material:
        inside = endpointed(detect(samples))
        speech, pause = speech[: len(inside)], pause[: len(inside)]
        kept = [ndimage.maximum_filter1d(inside, n + 1, origin=-n // 2) for n in FORGIVEN]
        wrong = [inside & pause, *(speech & ~flags for flags in kept)]
        row = np.sum([*wrong, pause, speech, speech], axis=1)
        for key in (name, "all"):
            counts[key] = counts.get(key, 0) + row
    counts["all"] = counts.pop("all")
    return {name: 100 * row[:3] / row[3:] for name, row in counts.items()}


def word_ends(corpus):
    """Digits and sentences over faint noise, each with the hop at which its last word ends.

    That is where the clean audio falls 30 dB below its peaks for good, which no detector decides.
    """
    digits = sorted(corpus.glob("digits/**/*.flac"))[::12]
    sentences = [recording.path for recording in read_listing(corpus / "an4/dev.tsv")][:100]
    random = np.random.default_rng(0)
    for path in (*digits, *sentences):
        clean = np.pad(read_at(path, RATE), RATE // 2)
        clean = clean[: len(clean) // HOP * HOP]
        spoken = ndimage.binary_opening(audible(clean, range_db=30), np.ones(4))
        loudness = rms(clean.reshape(-1, HOP)[spoken])
        noise = signal.lfilter([1], [1, -0.9], random.standard_normal(len(clean)))
        noise = with_rms(noise, loudness * 10 ** (-random.uniform(20, 40) / 20))
        yield with_rms(clean + noise, 0.03), np.flatnonzero(spoken)[-1] + 1


def lags_ms(detect, material):
    """From the end of the last word to the last fall of the probability below 0.5."""
    ends = ((np.flatnonzero(detect(samples) >= 0.5), end) for samples, end in material)
    # Frame t is complete 25 ms after hop t begins.
    return [10 * (frames[-1] + 1 - end) + 25 for frames, end in ends if len(frames)]


def muffled(corpus):
    """Read speech through a low-pass filter at 800 Hz, and which of its frames are speech."""
    lowpass = signal.butter(8, 800, fs=RATE, output="sos")
    for recording in read_listing(corpus / "librispeech/dev.tsv")[::3]:
        clean = label(read_at(recording.path, RATE), SILERO)
        yield with_rms(signal.sosfilt(lowpass, clean.samples), 0.03), clean.speech[1:]


def share_kept(detect, material):
    kept = []
    for samples, speech in material:
        inside = endpointed(detect(samples))
        kept.append(inside[speech[: len(inside)]])
    return 100 * np.concatenate(kept).mean()


def starts(detect, clips):
    return sum(endpointed(detect(samples)).any() for samples in clips)


def microseconds_per_frame(samples):
    """The learned detector's cost is what it adds to a front end that gets 10 ms chunks."""
    chunks = list(samples[: len(samples) // HOP * HOP].reshape(-1, HOP))
    pushes = {kind: FrontEnd("robust", detector=kind).push for kind in ("learned-2", "energy")}
    jobs = {kind: lambda push=push: [push(c) for c in chunks] for kind, push in pushes.items()}
    jobs["Silero"] = lambda: SILERO.probabilities(samples)
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(7):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            best[name] = min(best[name], 1e6 * (time.process_time() - start) / len(chunks))
    return best["learned-2"] - best["energy"], best["Silero"]


def show(title, cells):
    print(f"{title:44}", *(f"{cell:>20}" for cell in cells), flush=True)


def detection(corpus):
    show("", DETECTORS)
    real = labelled_recordings(corpus / "extra/real")
    for name, recordings in real.items():
        show(f"frame AUC, {name}", (f"{frame_auc(d, recordings):.4f}" for d in DETECTORS.values()))
    material = list(word_ends(corpus))
    lags = [np.percentile(lags_ms(d, material), [50, 90]) for d in DETECTORS.values()]
    show("ms from a word's end: median, 90%", ("{:.0f}, {:.0f}".format(*lag) for lag in lags))
    material = list(muffled(corpus))
    show("% kept, low-passed", (f"{share_kept(d, material):.1f}" for d in DETECTORS.values()))
    material = list(scenes(corpus))
    errors = [scene_errors(detect, material) for detect in DETECTORS.values()]
    for name in errors[0]:
        cells = ("{:.1f} + {:.2f} ({:.2f})".format(*each[name]) for each in errors)
        show(f"% pause called speech + missed, {name}", cells)
    sounds = [
        corpus / "extra/sounds" / r["path"] for r in table_rows(corpus / "extra/sounds/dev.tsv")
    ]
    for title, paths in (("sounds", sounds), ("digits", sorted(corpus.glob("digits/**/*.flac")))):
        clips = [read_at(path, RATE) for path in paths]
        show(
            f"of {len(clips)} {title}, utterances start in",
            (starts(d, clips) for d in DETECTORS.values()),
        )
    ours, theirs = microseconds_per_frame(real["real meetings"][0][0])
    show("CPU µs for 10 ms", (f"{ours:.1f}", f"{theirs:.1f}", f"ratio {ours / theirs:.3f}"))


def with_silero_endpoints(frames, samples, pause):
    probabilities = np.resize(np.pad(silero(samples), (1, 5), "edge"), len(frames))
    marks = np.column_stack([frames.marks, probabilities]).astype(np.float32)
    inside = endpointed(probabilities, pause)
    marks[:, FLAGS] = marks[:, FLAGS].astype(int) & (31 - SPEECH) | inside
    return Frames(frames.features, 0, marks, with_probability=True)


def whisper(corpus, model):
    """As in `streamfe transcribe`, on the real calls. Only the probability of speech differs."""
    from benchmarks.judges import normalised, percent
    from streamfe_clients.evaluation.scores import word_errors
    from streamfe_clients.recognizers import Transcriber
    from streamfe_clients.recognizers.choice import Choice

    choice = Choice("whisper", whisper_model=model, language="en")

    def errors(name, call):
        config = resolve(*choice.front_end(None, {} if name == "Silero" else {"detector": name}))
        frames = heard(samples := read_at(call.path, RATE), config)
        if name == "Silero":
            frames = with_silero_endpoints(frames, samples, config.pause_ms / 10)
        transcriber = Transcriber(choice.recognizer(config), config)
        said = [utterance.text for utterance in (*transcriber.push(frames), *transcriber.finish())]
        return word_errors(normalised(call.text), normalised(" ".join(said)))

    calls = read_listing(corpus / "extra/real/calls.tsv")
    words = sum(len(normalised(call.text).split()) for call in calls)
    show(f"{model}, {words} words", ["errors", "% more than Silero"])
    counts = {}
    for name in ("Silero", "learned-2"):
        counts[name] = np.array([errors(name, call) for call in calls])
        more = percent(counts[name] - counts["Silero"], counts["Silero"], range(len(calls)))
        show(name, [counts[name].sum(), more])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--whisper", nargs="?", const="openai/whisper-tiny", metavar="MODEL")
    arguments = parser.parse_args()
    if arguments.whisper:
        whisper(arguments.corpus, arguments.whisper)
    else:
        detection(arguments.corpus)
