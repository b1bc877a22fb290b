"""How well `streamfe check` does, on the development part of the corpus.

python -m benchmarks.quality CORPUS [problems] [changes] [estimates] [ranking] [speed] [memory]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import combinations, product
from pathlib import Path

import numpy as np
import soundfile
from scipy import stats

from benchmarks.quality.material import ONSETS, RATE, STRENGTHS, Material, listed, read
from streamfe.audio.files import read_audio
from streamfe.quality import Meter, check
from streamfe.training import faults
from streamfe.training.simulation import reverberate, rms, telephone, with_rms


def share(hits):
    """With Wilson's 95% interval."""
    low, high = stats.binomtest(int(sum(hits)), len(hits)).proportion_ci(method="wilson")
    return f"{sum(hits)} of {len(hits)}, {np.mean(hits):.0%} ({low:.0%} to {high:.0%})"


def codes(samples, rate=RATE):
    return [problem.code for problem in check(samples, rate).problems]


def problems(material):
    random, everything = np.random.default_rng(1), []
    speech = [samples for samples, *_ in material.utterances(18)]
    for code, (unit, strengths) in STRENGTHS.items():
        cells = []
        for strength in strengths[strengths.index(ONSETS[code]) :]:
            hits = [code in codes(material.spoil(x, code, strength, random))[:2] for x in speech]
            cells.append(f"{strength}: {sum(hits)}")
            everything += hits
        print(f"{code} ({unit}), named among the first two, of {len(speech)}:", ", ".join(cells))
    print("all faults:", share(everything))

    corpus, part = material.corpus, material.part
    read_speech = [read(path) for path, *_ in listed(corpus / f"librispeech/{part}.tsv")]
    good = {
        "real calls": [read(path) for path, *_ in listed(corpus / "extra/real/calls.tsv")],
        "LibriSpeech": read_speech,
        "AN4": [read(path) for path, *_ in listed(corpus / f"an4/{part}.tsv")[::4]],
        "LibriSpeech in a simulated telephone band": [telephone(x, RATE) for x in speech],
    }
    everything = []
    for name, clips in good.items():
        found = [codes(clip) for clip in clips]
        everything += [not each for each in found]
        named = dict(Counter(code for each in found for code in each))
        print(f"{name} with no problem:", share([not each for each in found]), named)
    print("all good audio:", share(everything))


def changes(material):
    """A noise 5 dB below the speech starts after 10 s, and stops after 10 more."""
    random, named, cleared = np.random.default_rng(5), [], []
    talks = {}
    for samples, speaker, _ in material.utterances():
        talks.setdefault(speaker, []).append(samples)
    for talk, noise in product(talks.values(), material.noises):
        seconds = np.resize(np.concatenate(talk), (30, RATE))
        seconds[10:20].flat = faults.with_noise(seconds[10:20].ravel(), noise, 5, random)
        meter, noisy = Meter(), []
        for second in seconds:
            meter.push(second)
            noisy.append(any(problem.code == "noisy" for problem in meter.now().problems))
        named.append(1 + [*noisy[10:20], True].index(True))
        cleared.append(1 + [*noisy[20:], False].index(False))
    for name, delays in {"named": np.array(named), "cleared": np.array(cleared)}.items():
        print(f"{name} within 5 s: {share(delays <= 5)}; median {np.median(delays):g} s")


def estimates(material):
    reports = {}
    for path, speaker, _ in listed(material.corpus / "extra/real/voices.tsv"):
        reports.setdefault(speaker, {})[path.name.split("-mc")[1][:2]] = check(*read_audio(path))
    for near, far in combinations(("01", "03", "05"), 2):
        hits = [each[near].c50_db > each[far].c50_db for each in reports.values()]
        easier = sum(each[near].difficulty < each[far].difficulty for each in reports.values())
        print(f"real: mc{near} is clearer than mc{far} in {share(hits)}, and easier in {easier}")

    random, truths, found = np.random.default_rng(2), [], []
    speech = [samples for samples, *_ in material.utterances()]
    for number in range(3 * len(material.rooms)):
        room, snr_db = material.rooms[number // 3], random.uniform(0, 25)
        clean = speech[number % len(speech)]
        noise = material.noises[random.integers(len(material.noises))]
        heard = with_rms(reverberate(clean, room), rms(clean))
        report = check(faults.with_noise(heard, noise, snr_db, random))
        truths.append([snr_db, min(faults.c50_of(room), 30)])
        found.append([report.snr_db, report.c50_db])
    errors = np.array(found, float) - truths
    for name, error in zip(("SNR", "C50"), errors.T, strict=True):
        known = error[np.isfinite(error)]
        print(
            f"simulated: {name} of {len(known)} of {len(error)} clips is off by "
            f"{np.abs(known).mean():.1f} dB on average, {np.percentile(abs(known), 90):.1f} at the "
            f"90th percentile, with a bias of {known.mean():+.1f}"
        )


def _real_cases(corpus):
    """Far microphones, people's own microphones, and each side of a call without its waiting."""
    cases = [(read(p), who, text) for p, who, text in listed(corpus / "extra/real/voices.tsv")]
    own = listed(corpus / "extra/speech/common-voice-dev.tsv")
    cases += [(read(p), who, text) for p, who, text in own if p.parent.name == "en"]
    segments = listed(corpus / "extra/real/calls-segments.tsv")
    for path, speaker, _ in listed(corpus / "extra/real/calls.tsv"):
        samples, parts, words = read(path), [], []
        for _, start, end, text in (row for row in segments if row[0] == path):
            said = [word for word in text.split() if word[0] not in "[<"]
            if said and sum(map(len, parts)) < 12 * RATE:
                first = max(round((float(start) - 0.15) * RATE), 0)
                parts.append(samples[first : round((float(end) + 0.15) * RATE)])
                words += said
        cases.append((np.concatenate(parts), speaker, " ".join(words)))
    return cases


def ranking(material):
    from speechmos import dnsmos

    from benchmarks.quality.words import error_rates

    random = np.random.default_rng(3)
    speech = material.utterances(longest_s=14)
    simulated = [(material.spoil_at_random(x, random), *rest) for x, *rest in (speech * 9)[:60]]
    for name, cases in {"real": _real_cases(material.corpus), "simulated": simulated}.items():
        errors, _ = error_rates([(clip, text) for clip, _, text in cases])
        ours = np.array([check(clip).badness[1] for clip, *_ in cases])
        theirs = np.array([-dnsmos.run(clip.clip(-1, 1), RATE)["ovrl_mos"] for clip, *_ in cases])
        # Clips with the same words are not independent, so they are drawn together.
        groups = np.unique([text for *_, text in cases], return_inverse=True)[1]
        members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        picks = random.integers(len(members), size=(1000, len(members)))
        draws = [np.arange(len(cases)), *(np.concatenate([members[n] for n in p]) for p in picks)]
        rhos = np.array(
            [[stats.spearmanr(x[d], errors[d])[0] for x in (ours, theirs)] for d in draws]
        )
        columns = {"difficulty": rhos[:, 0], "DNSMOS": rhos[:, 1], "lead": rhos[:, 0] - rhos[:, 1]}
        for label, values in columns.items():
            low, high = np.percentile(values[1:], [2.5, 97.5])
            print(f"{name}, {len(cases)} clips: {label} {values[0]:.2f} ({low:.2f} to {high:.2f})")
        print(f"{name}: mean difficulty {ours.mean():.1f}, mean errors {100 * errors.mean():.1f}%")


def _check(*arguments):
    command = [sys.executable, "-m", "streamfe_clients.cli", "check", "--format", "json", "-j", "1"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([*command, *arguments], **pipes)


def _times_real_time(process):
    process.stdin.close()
    seconds = sum(each["seconds"] for each in json.load(process.stdout)["recordings"])
    usage = os.wait4(process.pid, 0)[2]
    return f"{seconds / (usage.ru_utime + usage.ru_stime):.0f} times real time"


def _ten_minutes(material):
    random = np.random.default_rng(4)
    clips = [material.spoil_at_random(x, random) for x, *_ in material.utterances()]
    return np.resize(np.concatenate(clips), 600 * RATE).clip(-1, 0.999)


def speed(material):
    from scipy.signal import resample_poly

    audio = _ten_minutes(material)
    check(audio[:RATE])
    began = time.process_time()
    check(audio)
    print(f"the library: {600 / (time.process_time() - began):.0f} times real time")
    with tempfile.TemporaryDirectory() as folder:
        stereo = np.repeat(resample_poly(audio, 3, 1)[:, None], 2, axis=1)
        for name, samples, rate in ("16k.flac", audio, RATE), ("48k-stereo.wav", stereo, 3 * RATE):
            soundfile.write(path := Path(folder, name), samples.clip(-1, 1), rate)
            with _check(*[str(path)] * 3) as process:
                print(f"half an hour of {name}, start-up included:", _times_real_time(process))


def memory(material):
    pcm = (_ten_minutes(material) * 32768).astype("<i2").tobytes()
    with _check("-", "--sample-rate", "16000") as process:
        for hours in range(1, 11):
            process.stdin.writelines([pcm] * 6)
            # Linux only. The `ru_maxrss` of a child starts from its parent's, so it would not do.
            status = Path(f"/proc/{process.pid}/status").read_text()
            most_kb = int(status.split("VmHWM:")[1].split()[0])
            print(f"the most memory after {hours} h: {most_kb / 1024:.1f} MB")
        print(_times_real_time(process))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (problems, changes, estimates, ranking, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](Material(arguments.corpus, "dev"))
