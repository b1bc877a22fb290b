"""The learned detector, the endpointer over it, and what they steer."""

import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly

from streamfe import PRESETS, FrontEnd
from streamfe.detection.model import DetectorModel, load_detector
from streamfe.errors import ModelError, SnapshotError
from streamfe.frames import joined
from streamfe.training.simulation import telephone
from tests.rigs.sounds import piano

LEARNED = {"detector": "learned"}


def listen(samples, preset="kaldi-mfcc", rate=16000, **options):
    front_end = FrontEnd(preset, rate, **LEARNED | options)
    return joined([front_end.push(samples), front_end.flush()])


def times(frames, kind, rate=100):
    return np.array([event.frame / rate for event in frames.events if event.type == kind])


@pytest.fixture(scope="module")
def scene(real_speech):
    """Three sentences by a person with 2 s of quiet around each, and when each is spoken."""
    quiet, parts, spans = np.zeros(32000), [], []
    for samples in real_speech[1:4]:
        loud = np.flatnonzero(np.abs(samples) > 0.1 * np.abs(samples).max())[[0, -1]]
        spans.append((sum(map(len, parts)) + 32000 + loud) / 16000)
        parts += [quiet, samples / 32768]
    audio = np.concatenate([*parts, quiet])
    return audio + np.random.default_rng(0).normal(0, 1e-3, len(audio)), np.array(spans)


def assert_found(frames, spans, rate=100, pause_s=0.6):
    np.testing.assert_allclose(times(frames, "utterance_start", rate), spans[:, 0], atol=0.25)
    np.testing.assert_allclose(
        times(frames, "utterance_end", rate), spans[:, 1] + pause_s, atol=0.4
    )


@pytest.mark.parametrize("preset", [name for name in PRESETS if name != "w2v-bert"])
def test_every_preset_finds_the_sentences_over_a_piano(preset, scene):
    audio, spans = scene
    music = np.resize(piano(24, level_db=-40), len(audio))
    assert_found(listen(audio + music, preset), spans, PRESETS[preset].frame_rate)


def test_the_energy_detector_takes_a_piano_for_speech_and_the_learned_one_does_not():
    assert listen(piano(8), detector="energy").speech.mean() > 0.8
    assert not listen(piano(8)).speech.any()


@pytest.mark.parametrize("gain_db", [-25, 6])
def test_the_level_does_not_matter(gain_db, scene):
    audio, _ = scene
    ours, usual = listen(audio * 10 ** (gain_db / 20)), listen(audio)
    np.testing.assert_allclose(ours.speech_probability, usual.speech_probability, atol=0.02)


def test_a_telephone_is_understood(scene):
    audio, spans = scene
    assert_found(listen(resample_poly(telephone(audio, 16000), 1, 2), rate=8000), spans)


@pytest.mark.parametrize("hop_ms", [5, 10, 25])
@pytest.mark.parametrize("pause_ms", [600, 1200])
def test_times_hold_at_every_hop(hop_ms, pause_ms, scene):
    audio, spans = scene
    frames, rate = listen(audio, hop_ms=hop_ms, pause_ms=pause_ms, min_speech_ms=100), 1000 / hop_ms
    assert_found(frames, spans, rate, pause_ms / 1000)
    likely = frames.speech_probability >= 0.5
    for start in np.rint(times(frames, "utterance_start", rate) * rate).astype(int):
        assert likely[start - 100 // hop_ms : start + 1].tolist() == [False] + [True] * (
            100 // hop_ms
        )
    for end in np.rint(times(frames, "utterance_end", rate) * rate).astype(int):
        assert (end - 1 - np.flatnonzero(likely[:end])[-1]) * hop_ms == pause_ms


def test_a_word_at_the_very_first_sample_is_kept(speech):
    first = np.flatnonzero(np.abs(speech) > 1000)[0]
    assert times(listen(speech[first : first + 6000]), "utterance_start")[0] < 0.25


def test_after_a_flush_the_detector_starts_cold(speech):
    front_end = FrontEnd("kaldi-mfcc", **LEARNED)
    cold = front_end.push(speech[:24000]).speech_probability
    front_end.flush()
    np.testing.assert_array_equal(front_end.push(speech[:24000]).speech_probability, cold)


def test_muting_ends_an_utterance_on_time(speech):
    frames = listen(np.r_[speech[:32000], np.zeros(32000, np.int16)])
    assert times(frames, "utterance_end") == pytest.approx([2.6], abs=0.05)


def test_the_floor_finds_a_hiss_that_starts_while_someone_talks(speech):
    hiss = np.random.default_rng(0).normal(0, 10 ** (-45 / 20), len(speech))
    hiss[: 2 * 16000] = 0
    floor_db = listen(speech / 32768 + hiss).floor_db
    np.testing.assert_allclose(floor_db[800:], -45, atol=3)


def test_the_floor_is_that_of_lasting_music():
    assert listen(piano(12, level_db=-30)).floor_db[-600:].mean() == pytest.approx(-31, abs=2)


@pytest.mark.parametrize("preset", ["robust", "neural"])
def test_the_detector_and_the_endpointer_change_no_feature(preset, scene):
    audio = scene[0] + np.resize(piano(24), len(scene[0]))
    expected = FrontEnd(preset).push(audio).features.tobytes()
    for options in ({"detector": "energy"}, {"pause_ms": 50, "speech_threshold": 0.9}):
        assert FrontEnd(preset, **options).push(audio).features.tobytes() == expected


def test_music_stays_out_of_a_mean_that_adapts_to_speech(real_speech):
    moved = {}
    for adapt_to in ("sound", "speech"):
        front_end = FrontEnd("robust", adapt_to=adapt_to, compensation="none")
        front_end.push(real_speech[0])
        before = front_end.cmn_mean
        front_end.push(piano(20))
        moved[adapt_to] = np.linalg.norm(front_end.cmn_mean - before)
    assert moved["speech"] < 0.2 * moved["sound"]


def test_a_snapshot_of_the_other_detector_is_refused_by_name():
    with pytest.raises(SnapshotError, match="the other `detector`"):
        FrontEnd().restore(FrontEnd(detector="energy").snapshot())


def test_a_detector_of_the_wrong_shape_is_refused():
    arrays = load_detector().arrays
    with pytest.raises(ModelError, match="gate_bias has the wrong shape"):
        DetectorModel(arrays | {"gate_bias": arrays["gate_bias"][:-1]})


def test_the_kernel_equals_pytorch(scene):
    torch = pytest.importorskip("torch")
    from streamfe.training.detector import DetectorNet, cues_of
    from streamfe.training.recurrent import Net

    model, net, audio = load_detector(), DetectorNet(), scene[0].astype(np.float32)
    weights = Net.of(model).state_dict()
    for name in net.filters:
        weights[f"filters.{name}.weight"] = torch.tensor(model[f"{name}_weights"])
        weights[f"filters.{name}.bias"] = torch.tensor(model[f"{name}_bias"])
    net.load_state_dict(weights)
    with torch.no_grad():
        word, turn = net(torch.tensor(cues_of(audio))[None])[0][0].sigmoid().numpy().T
    expected = 0.55 * word + 0.1 * turn + 0.35 * lfilter([0.04], [1, -0.96], turn)
    np.testing.assert_allclose(listen(audio).speech_probability[::2], expected, atol=2e-3)


@pytest.mark.parametrize("kind", ["learned", "learned-2"])
def test_training_is_seeded_and_gives_a_detector_that_can_be_used(kind, real_speech, tmp_path):
    pytest.importorskip("torch")
    pytest.importorskip("onnxruntime")
    from streamfe.training.recordings import Speech
    from streamfe.training.trainer import Material, train_detector

    material = Material([Speech([x / np.float32(32768) for x in real_speech], [""] * 5)])
    base = load_detector() if kind == "learned-2" else None
    first, again = (train_detector(material, hours=0.02, epochs=1, base=base) for _ in range(2))
    assert first.digest == again.digest
    (path := tmp_path / "ours.sfd").write_bytes(first.to_bytes())
    assert (
        FrontEnd(detector=kind, detector_model=path).fingerprint
        != FrontEnd(detector=kind).fingerprint
    )
