"""`streamfe segment`."""

import csv
import io
import json

import numpy as np
import pytest
import soundfile

from streamfe.data import SAMPLE
from streamfe_clients.segmentation.formats import FORMATS
from streamfe_clients.segmentation.times import Segmented
from tests.rigs.commands import refusal, streamfe

READERS = {
    "times.rttm": lambda text: [
        (float(f[3]), float(f[3]) + float(f[4])) for f in map(str.split, text.splitlines())
    ],
    "times.json": lambda text: [
        (u["start"], u["end"]) for u in json.loads(text)["recordings"][0]["utterances"]
    ],
    "times.csv": lambda text: [(r["start"], r["end"]) for r in csv.DictReader(text.splitlines())],
    "times.txt": lambda text: [line.split("\t")[:2] for line in text.splitlines()],
    "segments": lambda text: [line.split()[2:] for line in text.splitlines()],
}


@pytest.mark.parametrize("name", READERS)
def test_each_format_holds_the_five_sentences(name, speech, tmp_path):
    streamfe("segment", SAMPLE, "-o", tmp_path / name)
    found = np.array(READERS[name]((tmp_path / name).read_text()), float)
    loud = np.flatnonzero(np.abs(speech) > 250) / 16000
    breaks = np.flatnonzero(np.diff(loud) > 0.9)
    spoken = np.column_stack([loud[np.r_[0, breaks + 1]], loud[np.r_[breaks, -1]]])
    np.testing.assert_allclose(found, spoken, atol=0.3)
    assert np.all((found[:, 0] <= spoken[:, 0]) & (found[:, 1] >= spoken[:, 1]))


def test_a_folder_is_segmented_and_drawn_and_its_segments_can_be_extracted(speech, tmp_path):
    pytest.importorskip("matplotlib")
    (folder := tmp_path / "in").mkdir()
    soundfile.write(folder / "=talk.wav", speech[:56000], 16000)
    soundfile.write(folder / "quiet.wav", 0 * speech[:16000], 16000)
    (folder / "broken.wav").write_text("words")
    (folder / "notes.txt").touch()
    done = streamfe("segment", folder, "--plot", tmp_path / "plots", status=1)
    assert [row[0] for row in csv.reader(done.stdout.splitlines())] == ["recording", "'=talk"]
    for words in ("broken: ", "quiet holds no speech", "in 2 of 3", "left out 1 other file"):
        assert words in done.stderr
    assert (tmp_path / "plots" / "=talk.png").read_bytes().startswith(b"\x89PNG")

    (tmp_path / "wav.scp").write_text(f"sample {SAMPLE}")
    streamfe("segment", tmp_path / "wav.scp", "-o", tmp_path / "segments")
    assert "5 of 5 segments" in streamfe("extract", tmp_path, "-o", tmp_path / "a.npz").stderr


def test_options_move_the_times_and_mistakes_are_named(tmp_path):
    assert len(streamfe("segment", SAMPLE, "--set", "pause_ms=3000").stdout.splitlines()) == 2
    assert "cannot tell a format" in refusal("segment", SAMPLE, "-o", tmp_path / "times.doc")


def test_no_name_splits_a_row_of_the_csv_or_becomes_a_formula():
    names = {"a\r=cmd()": "a\r=cmd()", 'b\n,"c': 'b\n,"c', "\n=1": "'\n=1", " +1": "' +1"}
    text = FORMATS["csv"]([Segmented(name, 2, [(0, 1)]) for name in names])
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows[1:] == [[cell, "0.000", "1.000"] for cell in names.values()]


def test_max_speech_ms_splits_at_the_pauses_and_leaves_no_speech_out(speech):
    loud = np.flatnonzero(np.abs(speech) > 1000) / 16000
    for limit_s in (7, 0.5):
        flags = ["--set", "pause_ms=3000", "--set", f"max_speech_ms={1000 * limit_s}"]
        found = np.array(READERS["times.csv"](streamfe("segment", SAMPLE, *flags).stdout), float)
        assert np.diff(found).max() <= limit_s + 1e-9
        assert np.all(found[1:, 0] >= found[:-1, 1])
        covered = (found[:, :1] <= loud) & (loud <= found[:, 1:])
        assert covered.any(axis=0).mean() > 0.995
        if limit_s == 7:  # no sentence is that long, so each cut lies between two
            assert np.abs(loud - found[:-1, 1:]).min() > 0.1
