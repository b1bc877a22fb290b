"""The compensation methods against NumPy transcriptions of their equations, and in use."""

import dataclasses

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter
from scipy.special import softmax

from streamfe import PRESETS, FrontEnd, extract
from streamfe.compensation.model import MODEL, Model, load_model
from streamfe.errors import ModelError
from streamfe.features.banks import cepstral_transform
from streamfe.training.features import utterance_frames
from streamfe.training.simulation import Simulation, coloured_noise

HISS = Simulation("hiss", noises=(coloured_noise("white", 16000),))
TELEPHONE = Simulation("telephone-quiet", telephone=True)


def heard(environment, speech):
    return environment.hear([speech / np.float32(32768)], 16000, np.random.default_rng(0))[0]


def frames_of(samples, **options):
    return utterance_frames(FrontEnd(deltas=0, **options), [samples])[0]


@pytest.fixture(scope="module")
def noisy(speech):
    """A sentence in hiss, with no long pause."""
    return heard(HISS, speech)[6000:40000]


@pytest.fixture(scope="module")
def observed(noisy):
    """z after CMN, and each frame's SNR bin."""
    frames = frames_of(noisy, compensation="none")
    return frames.features.astype(float), np.clip(np.floor(frames.snr_db + 0.5), 0, 29).astype(int)


def paper_terms(observed):
    """|z + r[k, l, m] - c[k]|² as (environments, frames, codewords), and z + r[k, l, m]."""
    model, (z, bins) = load_model("paper"), observed
    corrected = z[:, None] + model["corrections"][:, bins] * model["scale"]
    return ((corrected - model["codebook"] * model["scale"]) ** 2).sum(axis=-1), corrected


def assert_nearly_all_close(result, expected):
    """The model's centres are rounded, so a near tie may fall either way."""
    assert np.mean(np.abs(result - expected).max(axis=1) < 1e-3) > 0.97


def test_sdcn_adds_the_correction_of_the_frames_snr(noisy, observed):
    model, (z, bins) = load_model("default"), observed
    expected = z + model["sdcn"][model.environments.index("hiss"), bins] * model["scale"]
    result = frames_of(noisy, compensation="sdcn", environment="hiss").features
    np.testing.assert_allclose(result, expected, atol=1e-4)


def test_fcdcn_takes_the_codeword_with_the_least_distortion(noisy, observed):
    distortions, corrected = paper_terms(observed)
    m = load_model("paper").environments.index("fan")
    expected = corrected[m, np.arange(distortions.shape[1]), distortions[m].argmin(axis=1)]
    result = frames_of(noisy, compensation="fcdcn", environment="fan", model="paper")
    assert_nearly_all_close(result.features, expected)


def test_refined_fcdcn_blends_codewords_by_their_posteriors(noisy, observed):
    model, (z, bins) = load_model("default"), observed
    m, z = model.environments.index("hiss"), z / model["scale"]
    squares = ((z[:, None] - model["centres"][m, bins]) ** 2).sum(axis=-1)
    costs = squares * model["precisions"][m, bins, None] + model["penalties"][m, bins]
    x = z + np.einsum("tk,tkd->td", softmax(-costs, axis=1), model["corrections"][m, bins])
    result = frames_of(noisy, compensation="fcdcn", environment="hiss").features
    np.testing.assert_allclose(result, x * model["gains"][m] * model["scale"], atol=1e-3)


@pytest.mark.parametrize("cue_offset", [0, -999, 999])
def test_with_one_environment_imfcdcn_is_fcdcn_whatever_the_cues_say(noisy, tmp_path, cue_offset):
    model = load_model("default")
    count, m = len(model.environments), model.environments.index("telephone-quiet")
    arrays = {name: a[[m]] if len(a) == count else a for name, a in model.arrays.items()}
    arrays["cue_penalties"] += cue_offset
    Model(model.analysis, ("only",), arrays).save(path := tmp_path / "one.sfm")
    told = frames_of(noisy, compensation="fcdcn", environment="only", model=path)
    np.testing.assert_array_equal(frames_of(noisy, model=path).features, told.features)


def test_mfcdcn_takes_the_environment_with_the_least_distortion_over_the_utterance(noisy, observed):
    best = paper_terms(observed)[0].min(axis=2).mean(axis=1).argmin()
    result = frames_of(noisy, compensation="mfcdcn", model="paper")
    assert set(result.environment) == {best}
    name = load_model("paper").environments[best]
    told = frames_of(noisy, compensation="fcdcn", model="paper", environment=name)
    np.testing.assert_array_equal(result.features, told.features)


def test_imfcdcn_gathers_distortion_with_forgetting(noisy, observed):
    least = paper_terms(observed)[0].min(axis=2) / load_model("paper")["scale"][0] ** 2
    expected = np.zeros(len(least))
    for t, frame in enumerate((least - least.min(axis=0)).T):
        expected += (frame - expected) / min(t + 1, 50)
    front_end = FrontEnd(model="paper", environment_frames=50)
    front_end.push(noisy)
    front_end.flush()
    np.testing.assert_allclose(list(front_end.distortions.values()), expected, atol=0.01)


@pytest.fixture(scope="module")
def dev_speaker(corpus):
    paths = sorted(corpus.glob("an4/dev/fclc/*"))
    return np.concatenate([soundfile.read(path, dtype="int16")[0] for path in paths])


def test_imfcdcn_settles_and_follows_a_change(dev_speaker):
    front_end = FrontEnd()
    for environment in (HISS, TELEPHONE, Simulation("clean"), HISS):
        frames = front_end.push(heard(environment, dev_speaker))
        changes = [event for event in frames.events if event.type == "environment"]
        assert changes[-1].environment == environment.name
        settled = frames.environment[frames.speech][1000:]  # after ten seconds of speech
        assert {front_end.environments[index] for index in settled} == {changes[-1].environment}


def test_compensation_is_the_same_under_any_cmn(noisy):
    def correction(cmn):
        return extract(noisy, 16000, cmn=cmn) - extract(noisy, 16000, cmn=cmn, compensation="none")

    np.testing.assert_allclose(correction("none"), correction("running"), atol=1e-4)
    assert np.abs(correction("none")).mean() > 0.5


@pytest.fixture(scope="module")
def real_pair(dev_speaker):
    """The clean features after CMN, and the audio in hiss."""
    return frames_of(dev_speaker, compensation="none").features[500:], heard(HISS, dev_speaker)


@pytest.mark.parametrize("method", ["imfcdcn", "mfcdcn", "neural"])
def test_real_speech_in_noise_comes_closer_to_the_clean_recording(method, real_pair):
    clean, noisy = real_pair
    plain, corrected = (
        np.square(frames_of(noisy, compensation=name).features[500:] - clean).mean()
        for name in ("none", method)
    )
    assert corrected < 0.9 * plain


@pytest.mark.parametrize("method", ["cdcn", "bsdcn"])
def test_blind_methods_restore_the_depth_of_the_pauses_that_noise_fills(method, real_pair):
    clean, noisy = real_pair
    quiet = clean[:, 0] < np.percentile(clean[:, 0], 20)
    plain, corrected = (
        abs((frames_of(noisy, compensation=name).features[500:] - clean)[quiet, 0].mean())
        for name in ("none", method)
    )
    assert corrected < 0.5 * plain


def test_cdcn_finds_a_known_channel(speech):
    taps = [1.5, -1.2]
    filtered = lfilter(taps, 1, speech / 32768)
    before, after = (
        [frames_of(x, cmn="none", compensation=name).features[1000:] for x in (speech, filtered)]
        for name in ("none", "cdcn")
    )
    to_bands = np.linalg.pinv(cepstral_transform(PRESETS["robust"]))
    channel, left = (to_bands @ (b - a).mean(axis=0) for a, b in (before, after))
    assert np.abs(left).mean() < 0.15 * np.abs(channel).mean()


def test_a_model_is_known_by_its_content(tmp_path):
    model, path = load_model("default"), tmp_path / "a copy é.sfm"
    dataclasses.replace(model, notes="other notes").save(path)
    assert FrontEnd(model=path).fingerprint == FrontEnd().fingerprint
    dataclasses.replace(model, arrays=model.arrays | {"mean": model["mean"] + 1}).save(path)
    assert FrontEnd(model=path).fingerprint != FrontEnd().fingerprint


def test_the_bundled_models_are_small():
    assert len(load_model("default").to_bytes()) < 1_000_000
    assert len(load_model("neural").to_bytes()) < 2_000_000


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda meta, arrays: arrays.pop("centres"), "does not hold the arrays"),
        (lambda meta, arrays: arrays.update(sdcn=arrays["sdcn"][:, :5]), "wrong shape"),
        (lambda meta, arrays: arrays.update(scale=0 * arrays["scale"]), "out of range"),
        (lambda meta, arrays: arrays.update(mean=np.inf + arrays["mean"]), "NaN or infinity"),
        (lambda meta, arrays: meta["environments"].pop(), "wrong shape"),
        (lambda meta, arrays: meta["environments"].append("clean"), "two environments named"),
        (lambda meta, arrays: meta["environments"].append("a\nb"), "printable"),
        (lambda meta, arrays: meta["analysis"].update(colour=1), "front end is unknown"),
        (lambda meta, arrays: meta.pop("notes"), "description"),
    ],
)
def test_a_damaged_model_is_refused(damage, cause):
    meta, arrays = MODEL.unpack(load_model("paper").to_bytes())
    damage(meta, arrays)
    with pytest.raises(ModelError, match=cause):
        Model.from_bytes(MODEL.pack(meta, arrays))


def test_other_files_are_named_for_what_they_are():
    with pytest.raises(ModelError, match="'snapshot', not a model"):
        Model.from_bytes(FrontEnd().snapshot())
    with pytest.raises(ModelError, match=r"version 2.*upgrade"):
        Model.from_bytes(dataclasses.replace(MODEL, version=2).pack({}, {}))
