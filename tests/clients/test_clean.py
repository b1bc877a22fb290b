"""`streamfe clean`, against the library and on echo and noise whose parts are known."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

from streamfe import FrontEnd
from streamfe.frames import joined
from streamfe_clients.cleaning.plot import Spectrogram
from streamfe_clients.cli import main
from tests.rigs.pulse import pulse_microphone
from tests.rigs.server import COMPILE_S, STREAMFE

RATE = 16000
BOTH = {"echo": "cancel", "denoise": "learned"}


@pytest.fixture
def clean(tmp_path, monkeypatch, capsys):
    """Runs it in this process and in an empty folder, and gives its messages."""
    monkeypatch.chdir(tmp_path)

    def clean(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["streamfe", "clean", *arguments])
        with pytest.raises(SystemExit) as exit:
            main()
        said = capsys.readouterr().err
        assert exit.value.code == status, said
        return said

    return clean


@pytest.fixture(scope="module")
def call(speech):
    """A microphone that hears only an echo 100 ms late and some hiss, and what was played."""
    played = speech[: 6 * RATE + 77]
    hiss = np.random.default_rng(0).normal(0, 30, len(played))
    return (0.3 * np.r_[np.zeros(1600), played[:-1600]] + hiss).astype(np.int16), played


def from_the_library(heard, played=None, rate=RATE, **options):
    front_end = FrontEnd("voice", rate, **options)
    audio = joined([front_end.push(heard, played), front_end.flush()]).audio
    return np.rint(audio * 32768).clip(-32768, 32767)


def read(source):
    samples, rate = soundfile.read(source, dtype="int16")
    assert rate == RATE
    return samples


def removed_db(heard, cleaned):
    late = slice(3 * RATE, None)
    return 10 * np.log10(np.mean(heard[late] ** 2.0) / (np.mean(cleaned[late] ** 2.0) + 1e-9))


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_it_gives_the_librarys_audio_and_cleans_unasked(clean, call, rate):
    heard, played = call
    for name, samples in {"mic": heard, "played": played, "both": np.c_[played, heard]}.items():
        soundfile.write(f"{name}.wav", samples, rate)
    clean("mic.wav", "-o", "quiet.flac")
    expected = from_the_library(heard, rate=rate, denoise="learned")
    np.testing.assert_array_equal(read("quiet.flac"), expected)
    clean("mic.wav", "--reference", "played.wav", "-o", "a.wav")
    clean("both.wav", "--reference-channel", "0", "-o", "b.wav")
    for name in ("a.wav", "b.wav"):
        np.testing.assert_array_equal(read(name), from_the_library(heard, played, rate, **BOTH))


def test_the_echo_goes_with_a_reference_of_another_rate_that_ends_early(clean, call):
    heard, played = call
    soundfile.write("mic.wav", heard, RATE)
    soundfile.write("played.wav", resample_poly(played[:-800] / 32768, 3, 2), 24000)
    said = clean("mic.wav", "--reference", "played.wav", "-o", "out.wav", "--set", "denoise=none")
    assert len(read("out.wav")) == len(heard) and removed_db(heard, read("out.wav")) > 20
    assert "ends 0.05 s before mic.wav" in said
    assert float(said.partition("the echo came ")[2].split()[0]) == pytest.approx(100, abs=5)


def test_a_reference_that_left_no_echo_is_said(clean, call):
    soundfile.write("mic.wav", call[0][:RATE], RATE)
    soundfile.write("played.wav", np.zeros(RATE + 800), RATE)
    said = clean("mic.wav", "--reference", "played.wav", "-o", "out.wav")
    assert "no echo of the reference was found" in said and "its end is not used" in said


def test_a_folder_is_cleaned_and_drawn_and_a_bad_file_stops_nothing(clean, call):
    pytest.importorskip("matplotlib")
    Path("in/deep").mkdir(parents=True)
    soundfile.write("in/deep/$a$.flac", call[0][:RATE], RATE)
    soundfile.write("in/one-sample.wav", call[0][:1], RATE)
    soundfile.write("in/slow.wav", call[0][:RATE], 4000)
    soundfile.write("in/nan.wav", np.r_[np.zeros(2 * RATE), np.nan], RATE, "FLOAT")
    said = clean("in", "-o", "out", "--plot", "plots", "-j", "2", status=1)
    assert "slow: sample_rate" in said and "nan: the samples hold NaN" in said
    assert "cleaned 1.0 s in 2 of 4 recordings" in said
    made = {p.as_posix() for f in ("out", "plots") for p in Path(f).rglob("*") if p.is_file()}
    names = ("deep/$a$", "one-sample")
    assert made == {*(f"out/{n}.wav" for n in names), *(f"plots/{n}.png" for n in names)}
    expected = from_the_library(call[0][:RATE], denoise="learned")
    np.testing.assert_array_equal(read("out/deep/$a$.wav"), expected)


@pytest.mark.parametrize("seconds", [2, 14, 70])
def test_the_plot_shows_a_tone_at_its_time_and_level(seconds):
    times, picture = np.arange(seconds * RATE) / RATE, Spectrogram()
    picture.add((np.sin(2000 * np.pi * times) * (times > seconds / 2)).astype(np.float32))
    assert np.mean(picture.levels > -9) == pytest.approx(0.5, abs=0.015)
    assert picture.levels[-2] == pytest.approx(10 * np.log10(0.5), abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("a.wav -o a.wav", "would be overwritten"),
        (". -o .", "would be overwritten"),
        ("a.wav --reference long.wav -o long.wav", "would be overwritten"),
        ("a.wav --reference long.wav -o out.wav", "lasts 3.0 s and a.wav lasts 1.0 s"),
        ("a.wav --reference gone.wav -o out.wav", "cannot read gone.wav"),
        ("a.wav --reference-channel 1 -o out.wav", "has no channel 1"),
        ("a.wav long.wav --reference a.wav -o out", "use --reference-channel"),
        ("a.wav long.wav -o out.wav", "takes a folder"),
        ("a.wav -o out.mp3", ".wav, .flac, .raw"),
        ("a.wav -o out.wav --set echo=cancel", "needs what was played"),
        ("a.wav -o out.wav --set deltas=1", "--set takes echo"),
        ("-o out.wav", "or --mic"),
    ],
)
def test_a_mistake_gets_advice_and_writes_nothing(clean, speech, arguments, advice):
    soundfile.write("a.wav", speech[:RATE], RATE)
    soundfile.write("long.wav", speech[: 3 * RATE], RATE)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert advice in clean(*arguments.split(), status=1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_what_a_pipe_gave_before_a_fault_is_kept(tmp_path, call):
    samples = np.r_[call[0][: 3 * RATE] / 32768, np.nan].astype("<f4")
    flags = ["--sample-rate", "16000", "--encoding", "f32le", "-o", tmp_path / "out.wav"]
    command = [*STREAMFE, "clean", "-", *flags]
    done = subprocess.run(command, input=samples.tobytes(), capture_output=True, timeout=COMPILE_S)
    assert done.returncode == 1 and b"NaN" in done.stderr
    assert len(read(tmp_path / "out.wav")) >= 2 * RATE


def test_a_pipe_is_cleaned_as_it_comes_and_ctrl_c_ends_it_whole(call):
    heard = call[0][:RATE]
    command = [*STREAMFE, "clean", "-", "--sample-rate", "16000", "-o", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), heard.tobytes())
        early = process.stdout.read(44 + 2 * (RATE - 512))  # the header, and all but 32 ms
        process.send_signal(signal.SIGINT)
        wav = early + process.stdout.read()
        assert process.wait(60) == 0
    np.testing.assert_array_equal(read(io.BytesIO(wav)), from_the_library(heard, denoise="learned"))


def test_the_microphone_is_cleaned_for_a_given_time(tmp_path):
    command = [*STREAMFE, "clean", "--mic", "--duration", "0.5", "-o", tmp_path / "out.wav"]
    with pulse_microphone() as rig:
        subprocess.run(command, env=rig.env, check=True, timeout=COMPILE_S)
    assert len(read(tmp_path / "out.wav")) == RATE // 2
