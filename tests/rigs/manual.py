"""The examples of the README and the docs, and the files that their reader is taken to have."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from streamfe.data import FOLDER, SAMPLE
from tests.rigs.sounds import with_echo

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RATE = 16000


def fenced(page):
    """Each block's language and text."""
    found = re.findall(r"^( *)```(.*)\n((?s:.*?))^ *```", page.read_text(), re.M)
    return [(kind, re.sub(f"(?m)^{indent}", "", text)) for indent, kind, text in found]


def blocks(page, language):
    return [text for kind, text in fenced(page) if kind == language]


def lines_of(block):
    """Its commands, each on one line and without its comment."""
    lines = re.sub(r"\s*\\\n\s*", " ", block).splitlines()
    return [command for line in lines if (command := re.sub(r"(^|\s+)#.*", "", line))]


def command_lines(page):
    """The arguments of each `streamfe` command."""
    lines = lines_of("".join(blocks(page, "sh")))
    parts = [part for line in lines for part in re.split(r" [|&]+ ", line)]
    return [shlex.split(part)[1:] for part in parts if part.startswith("streamfe ")]


def furnish(folder):
    """Every file that an example names, as small as it can be."""

    def save(samples, *names):
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(folder / name, samples, RATE)

    def write(text, *names):
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)

    speech = soundfile.read(SAMPLE, dtype="int16")[0]
    heard, played = with_echo(speech[: 4 * RATE], RATE)
    hiss = np.random.default_rng(0).normal(0, 0.01, 2 * RATE)
    save(played, "talk.flac", "played.wav", "recordings/a.wav")
    save(heard, "mic.wav")
    save(np.column_stack([heard, played]), "call.wav", "calls/a.wav")
    save(speech, "speech/ann/a.flac", "headset/a.flac")
    save(with_echo(speech, RATE)[0], "kiosk/a.flac")
    save(hiss, "engine.wav", "fan.wav", "noises/a.wav")
    save(30 * hiss[:800] * np.exp(-np.arange(800) / 100), "cabin.wav", "rooms/office.wav")
    save(speech[: 2 * RATE], "short.flac")

    write("a talk.flac\n", "wav.scp", "data/train/wav.scp")
    write("a ann\n", "data/train/utt2spk")
    write("path\tspeaker\ttext\nspeech/ann/a.flac\tann\t\n", "speech.tsv")
    listing = f"path\tspeaker\ttext\n{folder}/short.flac\tann\tyes\n"
    write(listing, "list.tsv", "voices.tsv", "CORPUS/an4/dev.tsv")
    write(*blocks(ROOT / "docs" / "compensation.md", "toml"), "mine.toml")
    shutil.copy(FOLDER / "default.sfm", folder / "mine.sfm")
    shutil.copytree(ROOT / "recipes", folder / "recipes")

    picture = "-f lavfi -i testsrc=size=64x48:duration=4"
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem"
    for command in (
        f"ffmpeg {picture} -i talk.flac talk.mp4",
        f"openssl req -x509 {key} -subj /CN=localhost -out chain.pem",
    ):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


def add_corpus(folder, corpus):
    """The corpus's noises, rooms and language model, beside the short lists of `furnish`."""
    for path in [*corpus.iterdir(), *corpus.glob("an4/an4.*")]:
        if not (link := folder / "CORPUS" / path.relative_to(corpus)).exists():
            link.symlink_to(path)
