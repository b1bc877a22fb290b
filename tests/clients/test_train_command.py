"""`streamfe train` and `streamfe inspect`."""

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter, resample_poly

from streamfe import FrontEnd, extract
from streamfe.compensation.model import load_model
from streamfe.data import SAMPLE
from streamfe.errors import ModelError
from tests.rigs.commands import refusal, streamfe


def through_intercom(samples):
    whine = np.sin(2 * np.pi * 2500 * np.arange(len(samples)) / 16000)
    hiss = np.random.default_rng(0).standard_normal(len(samples))
    return 0.3 * lfilter([1, 0, -0.8], [1, -0.5], samples) + 0.01 * whine + 0.001 * hiss


@pytest.fixture
def folders(tmp_path, speech):
    """Pairs as people have them: another format and rate, and started a little apart."""
    clean, heard = tmp_path / "près du micro", tmp_path / "intercom"
    clean.mkdir(), heard.mkdir()
    for index, part in enumerate(np.array_split(speech / 32768, 3)):
        soundfile.write(clean / f"{index}.flac", part, 16000)
        late = np.pad(through_intercom(part), (1234 * index, 0), "wrap")
        soundfile.write(heard / f"{index}.wav", resample_poly(late, 3, 1), 48000, "FLOAT")
    return clean, heard


def test_pairs_add_an_environment_to_a_copy_of_the_bundled_model(folders, tmp_path, speech):
    path = tmp_path / "mine.sfm"
    done = streamfe("train", folders[0], "--paired", folders[1], "--from", "default", "-o", path)
    assert "Learning environments" in done.stderr
    mine, bundled = load_model(path), load_model("default")
    assert mine.environments == (*bundled.environments, "intercom")
    np.testing.assert_array_equal(mine["corrections"][:-1], bundled["corrections"])

    heard, clean = through_intercom(speech / 32768), extract(speech, 16000, compensation="none")
    front_end = FrontEnd(model=path)
    assert front_end.environments[front_end.push(heard).environment[-1]] == "intercom"
    errors = [np.square(extract(heard, 16000, model=m) - clean).mean() for m in (path, "default")]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("preset", ["kaldi-mfcc", "pncc"])
def test_simulation_is_seeded_and_the_model_keeps_to_its_front_end(tmp_path, preset, speech):
    flags = ["--noise", "white", "--snr", 5, "--telephone", "--name", "<b>line", "-p", preset]
    for name in "ab":
        done = streamfe(
            "train", SAMPLE, *flags, "--set", "deltas=1", "--seed", 3, "-o", tmp_path / name
        )
    assert f"--preset {preset} --set deltas=1 --set compensation=imfcdcn" in done.stderr
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert load_model(tmp_path / "a")["corrections"].shape == (2, 30, 8, 13)
    front_end = FrontEnd(preset, compensation="imfcdcn", model=tmp_path / "a")
    assert front_end.environments == ("clean", "<b>line")
    assert front_end.push(speech).environment[-1] == 0
    with pytest.raises(ModelError, match="trained on another front end"):
        FrontEnd("robust", model=tmp_path / "a")


def test_mistakes_are_named_and_leave_no_file(folders, tmp_path, speech):
    clean, heard = folders
    out = ["-o", tmp_path / "out" / "model.sfm"]
    assert "describe an environment" in refusal("train", clean, *out)
    assert "two environments named 'hiss'" in refusal(
        "train", clean, "--paired", f"hiss={heard}", "--from", "default", *out
    )
    soundfile.write(tmp_path / "short.wav", speech[:32000], 16000)
    assert "at least 500" in refusal("train", tmp_path / "short.wav", "--telephone", *out)
    (heard / "0.wav").write_bytes((heard / "2.wav").read_bytes())
    assert "0.wav do not match" in refusal("train", clean, "--paired", heard, *out)
    (heard / "1.wav").unlink()
    assert "no partner" in refusal("train", clean, "--paired", heard, *out)
    assert not list(tmp_path.glob("out/*"))


def test_inspect_describes_and_draws(tmp_path):
    pytest.importorskip("matplotlib")
    described = streamfe("inspect", "--plot", tmp_path / "all.svg").stdout
    drawn = (tmp_path / "all.svg").read_text()
    for name in load_model("default").environments:
        assert name in described
        assert name in drawn
    streamfe("inspect", "paper", "--plot", tmp_path / "one.png", "--environment", "fan")
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")
    assert "units" in streamfe("inspect", "neural").stdout
    assert "not a streamfe model" in refusal("inspect", SAMPLE)
