"""`echo=cancel` against WebRTC's AEC3 and Speex, on real devices, each from a cold start.

    python -m benchmarks.echo CORPUS [PART ...] [--tuning] [--model FILE]

Settings are chosen on devices 1, 3 and 5 (`--tuning`), and reported on 2, 4 and 6. Talkers are read
speech, added to the recorded echo at a level that is given against the echo's over the whole clip.
It needs the extras `benchmarks`, `evaluate`, `train` and `whisper`, and libspeexdsp.
"""

import argparse
import os
from itertools import product
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import psutil
import soundfile
from scipy import ndimage, signal

from benchmarks.cancellers import HOP, RATE, aec3, ours, speex
from streamfe import FrontEnd
from streamfe.training.recordings import read_at
from streamfe.training.scenes import label
from streamfe.training.silero import CHUNK, Silero
from streamfe.training.simulation import rms, with_rms
from streamfe_clients.evaluation.listing import read_listing

LEVELS_DB = (-9, -3, 3)
SETTLED, ON_END, IN_TIME = 300, 10, 150  # frames
SILERO = Silero()
OPTIONS = {"echo": "cancel"}
CANCELLERS = {
    "nothing": lambda microphone, reference: microphone,
    "AEC3": aec3,
    "Speex": speex,
    "streamfe": lambda microphone, reference: ours(microphone, reference, **OPTIONS).audio,
}


def recordings(corpus, kind, tuning):
    paths = sorted(corpus.glob(f"extra/real/echo/{kind}-*.flac"))
    chosen = (path for path in paths if (device(path.stem) in "135") == tuning)
    return {path.stem: soundfile.read(path, dtype="float32")[0].T.copy() for path in chosen}


def device(name):
    return name.split("-")[2][0]


def talkers(corpus, tuning):
    """Read sentences, with their words."""
    listed = read_listing(corpus / "librispeech" / ("train.tsv" if tuning else "dev.tsv"))
    return [(read_at(r.path, RATE), r.text) for r in listed[:: 8 if tuning else 1]]


def looped(recording, length):
    """A sentence may outlast a clip, which is then played again."""
    return np.tile(recording, 2)[:, : max(length, recording.shape[1])]


def words(corpus, tuning):
    from benchmarks.judges import errors_of, percent, word_counts

    echoes, sentences = recordings(corpus, "far-end", tuning), talkers(corpus, tuning)
    sentences = sorted(sentences, key=lambda s: len(s[0]))[: 9 if tuning else 18]
    names = [list(echoes)[index % len(echoes)] for index in range(len(sentences))]
    texts = [text for _, text in sentences]
    counts, groups = word_counts(texts), range(len(texts))
    alone = errors_of("openai/whisper-tiny", [samples for samples, _ in sentences], texts)
    print(f"whisper-tiny's word errors in %, {counts.sum()} words at each level")
    print(f"  the talker alone: {percent(alone, counts, groups)}")
    errors = {}
    for name, cancel in CANCELLERS.items():
        for level_db in LEVELS_DB:
            clips = []
            for (samples, _), clip in zip(sentences, names, strict=True):
                echo, reference = looped(echoes[clip], len(samples))
                talker = np.pad(with_rms(samples, rms(echo)), (0, len(echo) - len(samples)))
                mixed = (echo + talker * np.float32(10 ** (level_db / 20))).clip(-1, 1)
                clips.append(cancel(mixed, reference))
            errors[name, level_db] = errors_of("openai/whisper-tiny", clips, texts)
        errors[name] = sum(errors[name, level_db] for level_db in LEVELS_DB)
        cells = (f"{db:+} dB {percent(errors[name, db], counts, groups)}" for db in LEVELS_DB)
        print(f"  {name}:", *cells, f"all {percent(errors[name], 3 * counts, groups)}", sep="  ")
    print("  ours in % of AEC3's:", percent(errors["streamfe"], errors["AEC3"], groups))
    print("  ours less the talker's:", percent(errors["streamfe"] - 3 * alone, 3 * counts, groups))


def with_silero(cancel):
    def probabilities(microphone, reference):
        chunks = np.r_[0, SILERO.probabilities(cancel(microphone, reference))]
        return chunks[np.arange(len(microphone) // HOP) * HOP // CHUNK]

    return probabilities


def spoken(probabilities):
    """The frames at which speech has lasted ON_END frames."""
    return np.flatnonzero(
        ndimage.minimum_filter1d(probabilities >= 0.5, ON_END, origin=4, mode="constant")
    )


DECIDERS = {
    "AEC3 and Silero": with_silero(aec3),
    "Speex and Silero": with_silero(speex),
    "streamfe": lambda *audio: ours(*audio, **OPTIONS).speech_probability,
}


def decisions(corpus, tuning):
    echoes = recordings(corpus, "far-end", tuning)
    sentences = [label(samples, SILERO) for samples, _ in talkers(corpus, tuning)[:12]]
    for name, decide in DECIDERS.items():
        said = {clip: spoken(decide(*audio)) for clip, audio in echoes.items()}
        late, early = ([c for c, f in said.items() if any(f >= t)] for t in (SETTLED, 0))
        print(f"{name}: echo alone is called speech after 3 s in {late}, and at all in {early}")
        for level_db in LEVELS_DB:
            lags = []
            for index, (echo, reference) in enumerate(echoes.values()):
                for turn, sentence in enumerate(sentences[index % 3 :: 3]):
                    start = SETTLED + 100 * turn
                    speech = sentence.samples[np.argmax(sentence.speech) * HOP :]
                    stop = (start + IN_TIME + 10) * HOP
                    talker = np.pad(with_rms(speech, rms(echo)), (start * HOP, stop))[:stop]
                    mixed = echo[:stop] + talker * np.float32(10 ** (level_db / 20))
                    frames = spoken(decide(mixed.clip(-1, 1), reference[:stop])) - start
                    lags.append(min(frames[frames >= ON_END - 1], default=np.inf))
            noticed, median = np.sum(np.array(lags) <= IN_TIME), 10 * np.median(lags)
            print(f"  at {level_db:+} dB: {noticed} of {len(lags)} noticed, median {median:.0f} ms")


def jumped(echo, at, jump):
    """With `jump` samples of silence put in, or so many cut out, as a jitter buffer does."""
    return np.r_[echo[:at], np.zeros(max(jump, 0), np.float32), echo[at + max(-jump, 0) :]]


def jumps(corpus, tuning):
    """Each real echo is made 200 ms later, as over a network, and then its delay jumps once."""
    cases = []
    for echo, reference in recordings(corpus, "far-end", tuning).values():
        late = jumped(echo, 0, RATE // 5)
        for at_s, jump_ms in product((4, 5, 6, 7), (-160, -60, -20, 20, 60, 160)):
            heard = jumped(late, at_s * RATE, jump_ms * RATE // 1000)
            cases.append((heard[: len(reference)], reference))
    for name, decide in DECIDERS.items():
        said = sum(any(spoken(decide(*audio)) >= SETTLED) for audio in cases)
        print(f"{name}: after {said} of {len(cases)} jumps, echo alone is called speech")


def convergence(echo, reference):
    """Seconds from the first loud echo until it is found, and until it has nearly all gone."""
    front_end, found, cleaned = FrontEnd("voice", **OPTIONS), np.nan, []
    for start in range(0, len(echo), HOP):
        cleaned.append(
            front_end.push(echo[start : start + HOP], reference[start : start + HOP]).audio
        )
        found = start if np.isnan(found) and front_end.echo.delay_ms is not None else found
    cleaned = np.concatenate([*cleaned, front_end.flush().audio])
    loud = ndimage.uniform_filter1d(reference**2, RATE // 10) > 0.3 * np.mean(reference**2)
    onset = np.argmax(loud) + round((front_end.echo.delay_ms or 0) * RATE / 1000)
    before, after = (ndimage.uniform_filter1d(x**2, RATE // 2)[onset:] for x in (echo, cleaned))
    final_db = 10 * np.log10(before[2 * RATE :].sum() / after[2 * RATE :].sum())
    settled = np.argmax(after < before * 10 ** ((3 - final_db) / 10))
    return (found - onset) / RATE, settled / RATE, final_db, front_end.echo.delay_ms


def quality(corpus, tuning):
    from speechmos import aecmos

    for kind, talk_type in (("double-talk", "dt"), ("far-end", "st")):
        print(f"AECMOS on {kind}: echo, and other damage")
        for name, cancel in CANCELLERS.items():
            scores = []
            for microphone, reference in recordings(corpus, kind, tuning).values():
                sample = {"lpb": reference, "mic": microphone, "enh": cancel(microphone, reference)}
                result = aecmos.run(sample, RATE, talk_type)
                scores.append([result["echo_mos"], result["deg_mos"]])
            print(f"  {name}: {np.mean(scores, axis=0).round(2)} over {len(scores)} recordings")
    for name, audio in recordings(corpus, "far-end", tuning).items():
        text = "found after {:.2f} s, within 3 dB of its depth after {:.2f} s, {:.1f} dB, {} ms"
        print(f"  {name}:", text.format(*convergence(*audio)))


def hour(corpus, tuning):
    """Simulated: a minute of speech over and over, 80 ppm of drift, and a jump each minute."""
    played = np.resize(np.concatenate([s for s, _ in talkers(corpus, tuning)]), 60 * RATE)
    played = with_rms(played, 0.05)
    room = read_at(corpus / "rooms/dev/phone_meeting_hfrp_0.flac", RATE)
    bent = np.tanh(5 * np.tile(played, 2))
    loop = with_rms(signal.oaconvolve(bent, room)[len(played) : 2 * len(played)], 0.03)
    fine = signal.resample(loop, 16 * len(loop))
    front_end, random = FrontEnd("voice", **OPTIONS), np.random.default_rng(0)
    removed, memory = [], []
    for minute in range(60):
        times = minute * len(played) + np.arange(len(played))
        # A jump of 14 ms in the middle of each minute, one way and then back.
        delay = 800 + 80e-6 * times + 224 * ((times // (30 * RATE) + 1) // 2 % 2)
        echo = fine[np.rint(16 * (times - delay)).astype(int) % len(fine)]
        heard = (echo + random.normal(0, 1e-4, len(echo))).astype(np.float32)
        pieces = zip(np.split(heard, 60), np.split(played, 60), strict=True)
        left = np.concatenate([front_end.push(*piece).audio for piece in pieces])
        removed.append(20 * np.log10(rms(heard) / rms(left)))
        memory.append(psutil.Process().memory_info().rss / 1e6)
    print(f"Echo removed: {removed[1]:.1f} dB in minute 2, and {removed[-1]:.1f} dB in minute 60")
    print(f"  from {min(removed[1:]):.1f} to {max(removed[1:]):.1f} dB; {front_end.echo}")
    print("  the mean of each ten minutes:", np.reshape(removed, (6, 10)).mean(axis=1).round(1))
    print("Least MB in each ten minutes:", np.reshape(memory, (6, 10)).min(axis=1).round(1))


PARTS = {part.__name__: part for part in (decisions, jumps, words, quality, hour)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--model")
    arguments = parser.parse_args()
    OPTIONS["echo_model"] = arguments.model
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.corpus, arguments.tuning)
