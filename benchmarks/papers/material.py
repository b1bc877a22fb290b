"""What the experiments share: the command line, recordings, noise, and tables."""

import argparse
import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

from streamfe.audio.files import read_audio

RATE = 8000
DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
CLEAN = None


@dataclass(frozen=True)
class Utterance:
    samples: np.ndarray  # at RATE
    speaker: str
    text: str
    repetition: int  # how many times the speaker had said this before


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("corpus", type=Path, help="the folder that holds digits/, an4/ and noise/")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="try it on a small part of the data")
    return parser


def load(path):
    samples, rate = read_audio(path)
    return signal.resample_poly(samples.astype(float), RATE, rate)


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def load_digits(options):
    """The digits, limited to 100-3400 Hz as Hernando and Nadeu's were."""
    band = signal.butter(4, (100, 3400), "bandpass", fs=RATE, output="sos")
    folder, digits = options.corpus / "digits", []
    for row in read_table(folder / "all.tsv"):
        repetition = int(Path(row["path"]).stem.rpartition("_")[2])
        if repetition < 2 or not options.quick:
            samples = signal.sosfilt(band, load(folder / row["path"]))
            digits.append(Utterance(samples, row["speaker"], row["text"], repetition))
    return digits


def at_snr(noise, speech, snr_db):
    return noise * np.sqrt(np.mean(speech**2) / np.mean(noise**2)) * 10 ** (-snr_db / 20)


def in_white_noise(speech, snr_db, random):
    if snr_db is CLEAN:
        return speech
    return speech + at_snr(random.standard_normal(len(speech)), speech, snr_db)


def folds(in_first_half):
    """Indices to train on and to test on; then the halves change places."""
    halves = np.flatnonzero(in_first_half), np.flatnonzero(np.logical_not(in_first_half))
    return halves, halves[::-1]


def snr_names(snrs_db):
    return ["clean" if snr_db is CLEAN else f"{snr_db} dB" for snr_db in snrs_db]


def print_heading(title, *columns):
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def narrowband(preset):
    """The options that move a preset to 8 kHz."""
    changes = {
        "sphinx": {"high_hz": 3500},
        "kaldi-fbank": {"bands": 40},
        "whisper": {"bands": 40},
        "mfb": {"bands": 23},
        "pncc": {"fft_size": 512},
        **{name: {"bands": 17} for name in ("plp", "rasta-plp", "jrasta-plp")},
    }
    return {"analysis_rate": RATE, **changes.get(preset, {})}


def features(front_end, samples):
    return np.concatenate([front_end.push(samples).features, front_end.flush().features])


def pick(items, chosen):
    return [item for item, wanted in zip(items, chosen, strict=True) if wanted]
