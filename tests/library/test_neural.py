"""The network's kernel against PyTorch, and its training."""

import numpy as np
import pytest

from streamfe import PRESETS, FrontEnd, extract
from streamfe.compensation.model import load_model
from streamfe.training.features import example
from streamfe.training.recordings import Pair, Speech
from streamfe.training.simulation import Simulation, coloured_noise
from streamfe.training.trainer import Material, train_neural

torch = pytest.importorskip("torch")


@pytest.fixture(scope="module")
def pair(speech):
    clean = [speech / np.float32(32768)]
    hum = Simulation("hum", noises=(coloured_noise("brown", 16000),), snr_db=(0, 0), telephone=True)
    return Pair(clean, hum.hear(clean, 16000, np.random.default_rng(0)))


def test_the_kernel_equals_pytorch(pair):
    from streamfe.training.network import Net, splice

    model = load_model("neural")
    inputs = example(PRESETS["neural"], model, pair).heard
    with torch.no_grad():
        padded = torch.tensor(np.pad(inputs, ((0, 2), (0, 0)), "edge"))
        corrections = Net.of(model)(splice(padded[None]))[0][0].numpy()
    expected = inputs[:, :13] + corrections * model["deviation"]
    np.testing.assert_allclose(
        extract(pair.heard[0], 16000, "neural", deltas=0), expected, atol=1e-3
    )
    assert FrontEnd("neural").lookahead_frames == 2


def error(model, pair, tmp_path):
    model.save(tmp_path / "model.sfm")
    result = extract(pair.heard[0], 16000, "neural", deltas=0, model=tmp_path / "model.sfm")
    return np.square(result - example(PRESETS["neural"], model, pair).clean).mean()


def test_fine_tuning_on_pairs_fits_them_better(pair, tmp_path):
    base = load_model("neural")
    tuned = train_neural(PRESETS["neural"], Material(pairs={"hum": [pair]}), base=base, epochs=3)
    assert error(tuned, pair, tmp_path) < 0.9 * error(base, pair, tmp_path)


def test_training_from_simulation_is_seeded(pair):
    pytest.importorskip("pocketsphinx")
    sentences = np.split(pair.clean[0], [58000])
    material = Material([Speech(sentences, ["good morning and welcome to the station", ""])])
    first, again, other = (
        train_neural(PRESETS["neural"], material, hours=0.02, epochs=0.1, seed=seed).digest
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_the_judge_prefers_speech_whose_labels_are_right(speech):
    pytest.importorskip("pocketsphinx")
    from streamfe.training.senones import Aligner, SenoneLoss

    cepstra = extract(speech[:58000], 16000, "sphinx")
    aligner = Aligner()
    labels = torch.tensor(aligner.labels(cepstra, "good morning and welcome to the station")[3:-3])
    c = torch.tensor(cepstra - cepstra.mean(axis=0))
    features = torch.cat([c[3:-3], c[5:-1] - c[1:-5], c[6:] - c[2:-4] - c[4:-2] + c[:-6]], 1)
    torch.manual_seed(0)
    judge = SenoneLoss()
    assert judge(features, labels.long()) < judge(features.roll(20, 0), labels.long()) / 2
    assert (aligner.labels(cepstra, "an unknowwwn word") == -1).all()
