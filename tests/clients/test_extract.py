"""`streamfe extract`: in this process where that will do, and as a real one where it will not."""

import io
import json
import signal
import subprocess
import sys
import time

import kaldiio
import numpy as np
import pytest
import soundfile
from scipy.ndimage import binary_dilation
from typer.testing import CliRunner

from streamfe import PRESETS, Config, FrontEnd, extract
from streamfe_clients.cli import app
from streamfe_clients.extraction.trimming import Trimmer
from tests.rigs.disk import with_room_for
from tests.rigs.pulse import pulse_microphone
from tests.rigs.recordings import needs_ffmpeg
from tests.rigs.server import wait_until

COMMAND = [sys.executable, "-m", "streamfe_clients.cli", "extract", "-p", "kaldi-mfcc"]


def mfcc(samples, rate=16000):
    return extract(samples, rate, "kaldi-mfcc")


@pytest.fixture
def recordings(tmp_path, speech):
    """A folder `in` of three recordings, and each one's features by key."""
    expected = {}
    for i, name in enumerate(["a.wav", "mes données/été 1.2.flac", "z.sph"]):
        path, samples = tmp_path / "in" / name, speech[i * 16000 : (2 * i + 1) * 16000]
        path.parent.mkdir(exist_ok=True)
        soundfile.write(path, samples, 16000, format="NIST" if "sph" in name else None)
        expected[name.rpartition(".")[0]] = mfcc(samples)
    return expected


def assert_same(found, expected):
    assert list(found) == list(expected)
    for key, features in expected.items():
        np.testing.assert_array_equal(found[key], features)


@pytest.mark.parametrize("channel", [None, 1])
def test_a_file_gives_the_librarys_features(run, speech, channel):
    stereo = speech[:200000].reshape(2, -1).T
    soundfile.write("in.wav", stereo, 44100)
    flags = ["--channel", str(channel)] if channel else []
    assert run("in.wav", "-o", "out.npy", *flags)[0] == 0
    expected = mfcc(stereo[:, channel] if channel else stereo, 44100)
    np.testing.assert_array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize("jobs", ["1", "3"])
def test_a_folder_goes_to_a_folder_an_npz_or_an_ark_in_order(run, recordings, jobs):
    for output in ("out", "out.npz", "out.ark"):
        assert run("in", "-o", output, "--jobs", jobs)[0] == 0
    assert_same({key: np.load(f"out/{key}.npy") for key in recordings}, recordings)
    assert_same(np.load("out.npz"), recordings)
    for_kaldi = {key.replace(" ", "_"): features for key, features in recordings.items()}
    assert_same(kaldiio.load_scp("out.scp"), for_kaldi)


def test_bad_files_are_named_and_the_rest_are_kept(run, recordings, tmp_path):
    whole = (tmp_path / "in/mes données/été 1.2.flac").read_bytes()
    (tmp_path / "in/cut.flac").write_bytes(whole[:-2000])
    (tmp_path / "in/empty.wav").touch()
    soundfile.write("in/nan.wav", np.full(999, np.nan), 16000, "FLOAT")
    soundfile.write("in/slow.wav", np.zeros(999), 50)
    code, messages = run("in", "-o", "out.npz")
    assert code == 1
    for cause in ("cut.flac is truncated", "empty.wav is empty", "nan.wav: ", "slow.wav: "):
        assert cause in messages
    assert_same(np.load("out.npz"), recordings)


def test_a_wav_scp_gives_the_keys_and_its_commands_are_never_run(run, recordings, tmp_path):
    lines = ["one in/a.wav", "two touch ran |", "../three in/a.wav", "four missing.wav"]
    (tmp_path / "wav.scp").write_text("\n".join(lines))
    code, messages = run("wav.scp", "-o", "out/")
    assert code == 1
    assert all(cause in messages for cause in ("never runs", "outside", "missing.wav: No such"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out", "wav.scp"]
    np.testing.assert_array_equal(np.load("out/one.npy"), recordings["a"])


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("in -o out.npy", "write to a folder"),
        ("in/a.wav -o out.txt", ".npy, .npz"),
        ("in/a.wav in/a.wav -o out.npz", "both be saved"),
        ("wav.scp -o wav.ark", "would be overwritten"),
        ("in/a.wav -o in/a.wav/out.npy", "a.wav is not a folder"),
        ("in/notes.txt -o out.npy", "give --sample-rate"),
        ("in/a.wav -o out.npy --set deltas=7", "deltas"),
        ("in/a.wav -o out.npy -p robust --set model=neural-2", "--preset neural-2"),
        ("in/a.wav -o out.npy --plot out.doc", ".png"),
        ("missing.wav -o out.npz", "No such file"),
        ("-o out.npy", "--mic"),
    ],
)
def test_a_mistake_gets_advice_and_writes_nothing(run, recordings, tmp_path, arguments, advice):
    (tmp_path / "wav.scp").write_text("a in/a.wav")
    (tmp_path / "in/notes.txt").write_text("no header here")
    code, messages = run(*arguments.split())
    assert (code, advice in messages) == (1, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "wav.scp"]


@pytest.mark.parametrize("chunk", [160, 1000, 100000])
def test_trimming_keeps_speech_and_twenty_frames_around_it(speech, chunk):
    samples = np.tile(np.pad(speech[:40000], 24000), 2)
    samples += np.random.default_rng(0).integers(-20, 20, len(samples), dtype=np.int16)
    front_end, trim = FrontEnd("kaldi-mfcc"), Trimmer(13)
    pieces = [front_end.push(samples[i : i + chunk]) for i in range(0, len(samples), chunk)]
    wanted = binary_dilation(np.concatenate([piece.speech for piece in pieces]), iterations=20)
    assert 0.3 < wanted.mean() < 0.8
    np.testing.assert_array_equal(np.concatenate(list(map(trim, pieces))), mfcc(samples)[wanted])


def test_silence_is_trimmed_and_plots_are_drawn(run, recordings, tmp_path):
    soundfile.write("in/silent.wav", np.zeros(16000), 16000)
    code, messages = run("in", "-o", "out.npz", "--trim-silence", "--plot", "plots")
    assert (code, np.load("out.npz")["silent"].shape) == (0, (0, 13))
    assert "silent holds no speech" in messages
    assert (tmp_path / "plots/mes données/été 1.2.png").read_bytes().startswith(b"\x89PNG")


def test_stdin_goes_to_stdout(speech):
    flags = ["-", "-o", "-", "--sample-rate", "8000", "--format", "ark"]
    ark = subprocess.run(COMMAND + flags, input=speech.tobytes(), capture_output=True, check=True)
    assert_same(dict(kaldiio.load_ark(io.BytesIO(ark.stdout))), {"stdin": mfcc(speech, 8000)})


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_ctrl_c_or_a_hang_up_keeps_what_a_pipe_had_delivered(speech, tmp_path, number):
    flags = ["-", "-o", tmp_path / "out.npy", "--sample-rate", "16000"]
    with subprocess.Popen(COMMAND + flags, stdin=subprocess.PIPE) as process:
        process.stdin.write(speech.tobytes())  # more than a pipe holds, so most has been read
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(120) == 0  # with its stdin still open
    kept = np.load(tmp_path / "out.npy")
    assert len(kept) > 1000
    np.testing.assert_array_equal(kept, mfcc(speech)[: len(kept)])


@pytest.mark.parametrize("output", ["out.npy", "out.ark"])
def test_a_disk_that_fills_gives_one_message_and_leaves_nothing(speech, tmp_path, output):
    mfcc(speech)  # so that the command has no kernels to save
    result = subprocess.run(
        [*COMMAND, "-", "-o", tmp_path / output, "--sample-rate", "16000"],
        input=speech.tobytes(),
        capture_output=True,
        **with_room_for(50000),
    )
    assert result.returncode == 1
    assert result.stderr.decode() == f"error: cannot write {tmp_path / output}: File too large\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("format", ["csv", "npy"])
def test_a_disk_that_fills_during_the_last_write_to_stdout_is_an_error(speech, tmp_path, format):
    soundfile.write(tmp_path / "in.wav", speech[:60000], 16000)
    mfcc(speech)  # so that the command has no kernels to save
    with (tmp_path / "out").open("wb") as out:
        result = subprocess.run(
            [*COMMAND, tmp_path / "in.wav", "-o", "-", "--format", format],
            stdout=out,
            stderr=subprocess.PIPE,
            **with_room_for(10000, PYTHONUNBUFFERED="1"),
        )
    assert result.stderr.decode() == "error: cannot write stdout: File too large\n"
    assert result.returncode == 1


@pytest.mark.slow
def test_no_row_is_lost_when_it_is_stopped_and_resumed_with_its_pipe_full(speech, tmp_path):
    soundfile.write(tmp_path / "in.wav", speech, 16000)
    command = [*COMMAND, tmp_path / "in.wav", "-o", "-", "-p", "zipformer"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        first = process.stdout.read(1)  # so it is inside a write that the pipe cannot hold
        for number in (signal.SIGSTOP, signal.SIGCONT):
            time.sleep(0.2)
            process.send_signal(number)
        rows = np.loadtxt(io.BytesIO(first + process.stdout.read()), delimiter=",")
    np.testing.assert_allclose(rows, extract(speech, 16000, "zipformer"), atol=1e-4)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_a_command_that_is_ended_leaves_no_part_of_a_file(tmp_path, number):
    script = """if True:
        import time
        from streamfe.formats.atomic import atomic_write
        from streamfe_clients.cli import application, main
        def write():
            with atomic_write("out"):
                time.sleep(60)
        application.app = write
        main()"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        wait_until(lambda: list(tmp_path.iterdir()))
        time.sleep(0.05)
        process.send_signal(number)
    assert (process.returncode, list(tmp_path.iterdir())) == (-number, [])


@needs_ffmpeg
def test_a_track_is_chosen_by_its_number_or_its_language(run, speech):
    soundfile.write("said.wav", speech[:32000], 16000)
    soundfile.write("quiet.wav", 0 * speech[:32000], 16000)
    both = "-i quiet.wav -i said.wav -map 0 -map 1 -metadata:s:1 language=eng -c:a flac both.mkv"
    subprocess.run(["ffmpeg", "-v", "error", *both.split()], check=True)
    for track in ("1", "eng"):
        assert run("both.mkv", "-o", "out.npy", "--track", track)[0] == 0
        np.testing.assert_array_equal(np.load("out.npy"), mfcc(speech[:32000]))


def test_a_notice_about_an_option_is_said_once(run, recordings):
    assert run("in", "-o", "a.npz", "--set", "seed=3", "--trim-silence")[1].count("seed has") == 1


def test_the_microphone_is_recorded_until_ctrl_c(speech, tmp_path):
    soundfile.write(tmp_path / "said.wav", speech[:48000], 16000)
    with pulse_microphone() as rig:
        command = [*COMMAND, "--mic", "-o", tmp_path / "out.npy"]
        with subprocess.Popen(command, env=rig.env) as process:
            try:
                rig.wait_for_recorder()
                rig.play(tmp_path / "said.wav").wait(60)
            finally:
                process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
    heard = np.load(tmp_path / "out.npy")[:, 1:]
    # The recording's frames may fall anywhere between the file's.
    versions = [mfcc(speech[start : start + 16000])[:, 1:] for start in range(16000, 16160, 20)]
    matches = [
        np.corrcoef(heard[i : i + len(said)].ravel(), said.ravel())[0, 1]
        for said in versions
        for i in range(len(heard) - len(said))
    ]
    assert max(matches) > 0.9


def test_presets_lists_every_preset_and_describes_every_option():
    def output(*arguments):
        return CliRunner().invoke(app, ["presets", *arguments]).stdout

    assert set(PRESETS) <= set(output().split())
    assert set(Config.model_fields) <= set(output("plp").split())
    assert json.loads(output("plp", "--set", "lp_order=8", "--json"))["lp_order"] == 8
