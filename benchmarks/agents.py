"""The plug-ins for voice agents against Silero VAD, inside the frameworks and at their defaults.

    python -m benchmarks.agents CORPUS words   one-word answers and sounds, in Pipecat
    python -m benchmarks.agents CORPUS echo    interruptions under real echo, in both

It needs the extras `pipecat` and `livekit`. `--set NAME=VALUE` gives streamfe an option.
"""

import argparse
import csv
import logging
from pathlib import Path

import numpy as np
import soundfile
from livekit.agents import inference
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.audio.vad.vad_analyzer import VADState

from streamfe.training.recordings import read_at
from streamfe_clients.livekit import VAD, Processor
from streamfe_clients.pipecat import StreamfeFilter, StreamfeVADAnalyzer
from tests.rigs import livekit_agent, pipecat_agent
from tests.rigs.agents import Call, resampled, simulate

RATE = 16000
LEVEL = 0.05  # the RMS of each word and sound: -26 dB, loud enough for Pipecat's volume gate
TALKER_AT_S, TALKER_DB, IN_TIME_S = 6, -3, 1.5


def rows(listing):
    with listing.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def in_quiet(clip):
    """With a second before it and half a second after, all in noise that is 40 dB down."""
    padded = np.r_[np.zeros(RATE), clip * LEVEL / clip.std(), np.zeros(RATE // 2)]
    return padded + LEVEL / 100 * np.random.default_rng(0).standard_normal(len(padded))


async def is_noticed(clip, analyzer, ears=None):
    analyzer.set_sample_rate(RATE)
    if ears:
        await ears.start(RATE)
    audio = resampled(in_quiet(clip), RATE).tobytes()
    for start in range(0, len(audio), 640):
        piece = audio[start : start + 640]
        piece = await ears.filter(piece) if ears else piece
        if await analyzer.analyze_audio(piece) == VADState.SPEAKING:
            return True
    return False


def words(corpus, options):
    """Two takes of each digit by each speaker, and the first 5 s of each sound."""
    digits, sounds = corpus / "digits", corpus / "extra/sounds"
    takes = [
        r["path"] for r in rows(digits / "all.tsv") if r["path"].endswith(("_0.flac", "_1.flac"))
    ]
    noises = [row["path"] for row in rows(sounds / "dev.tsv") if row["kind"] != "babble"]
    clips = (
        [read_at(digits / path, RATE) for path in takes],
        [read_at(sounds / path, RATE)[: 5 * RATE] for path in noises],
    )
    print(f"| | Words noticed, of {len(takes)} | Sounds noticed, of {len(noises)} |\n|---|--:|--:|")
    for name, make in pipecat_parts(options).items():
        counts = [sum(simulate(is_noticed(clip, *make())) for clip in kind) for kind in clips]
        print(f"| {name} | {counts[0]} | {counts[1]} |", flush=True)


def pipecat_parts(options):
    return {
        "Silero": lambda: [SileroVADAnalyzer()],
        "Our analyzer": lambda: [StreamfeVADAnalyzer(**options)],
        "Our analyzer and filter": lambda: [
            StreamfeVADAnalyzer(ears := StreamfeFilter(**options)),
            ears,
        ],
    }


def echo(corpus, options):
    """Each device's recording is played alone, and then with each of three talkers added."""
    parts = pipecat_parts(options)
    agents = {
        "Pipecat, Silero": (pipecat_agent, 16000, parts["Silero"]),
        "Pipecat, streamfe": (pipecat_agent, 16000, parts["Our analyzer and filter"]),
        "LiveKit, Silero": (livekit_agent, 24000, lambda: [inference.VAD()]),
        "LiveKit, streamfe": (livekit_agent, 24000, lambda: [VAD(), Processor(**options)]),
    }
    paths = sorted(corpus.glob("extra/real/echo/far-end-*.flac"))
    recordings = {path.stem: soundfile.read(path)[0].T for path in paths}
    last_of_each = {row["speaker"]: row["path"] for row in rows(corpus / "librispeech/dev.tsv")}
    talkers = [
        onset_on(read_at(corpus / "librispeech" / path, RATE)) for path in last_of_each.values()
    ][:3]
    print(
        f"| | Interrupts itself, of {len(paths)} | A talker interrupts it within {IN_TIME_S} s, "
        f"of {len(paths) * len(talkers)} | Median wait |\n|---|--:|--:|--:|"
    )
    for name, agent in agents.items():
        alone = {key: first_interruption(*agent, *pair) for key, pair in recordings.items()}
        waits = [
            first_interruption(*agent, *pair, talker) - TALKER_AT_S
            for key, pair in recordings.items()
            if alone[key] > TALKER_AT_S  # or the agent has stopped before the talker starts
            for talker in talkers
        ]
        good = [wait for wait in waits if 0 < wait <= IN_TIME_S]
        itself = {key: round(at, 1) for key, at in alone.items() if at < np.inf}
        median = f"{np.median(good):.2f} s" if good else ""
        print(f"| {name} | {len(itself)} | {len(good)} | {median} |    {itself}", flush=True)


def onset_on(voice):
    """Three seconds from the first sound, at an RMS of 1."""
    voice = voice[np.argmax(np.abs(voice) > 0.1 * np.abs(voice).max()) :][: 3 * RATE]
    return voice / voice.std()


def first_interruption(rig, rate, make, heard, played, talker=None):
    added = np.zeros(len(heard))
    if talker is not None:
        added = np.r_[np.zeros(TALKER_AT_S * RATE), talker * heard.std() * 10 ** (TALKER_DB / 20)]
    call = Call(played, heard, added, rate=rate)
    simulate(rig.run(call, *make()))
    return min(call.interruptions, default=np.inf)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("part", choices=["words", "echo"])
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    arguments = parser.parse_args()
    logging.getLogger("livekit.agents").setLevel(logging.ERROR)
    part = words if arguments.part == "words" else echo
    part(arguments.corpus, dict(pair.split("=", 1) for pair in arguments.set))
