"""Simulation, the checks on pairs, and EM, on cases whose answers are known."""

import numpy as np
import pytest
import soundfile
from scipy.special import softmax

from streamfe.errors import StreamfeError
from streamfe.training.features import Example
from streamfe.training.recipe import read_recipe, simulations
from streamfe.training.recordings import align, read_at
from streamfe.training.simulation import Simulation, coloured_noise, rms
from streamfe.training.tables import fit_environment


@pytest.fixture(scope="module")
def voice(speech):
    return speech / np.float32(32768)


def hear(environment, samples):
    return environment.hear([samples], 16000, np.random.default_rng(0))[0]


def test_simulation_keeps_time_and_gives_the_snr_and_level_asked_for(voice):
    delay = np.float32([0, 0, 0, 0, 0.5, 0])
    heard = hear(Simulation("x", (delay,), (coloured_noise("pink", 16000),), (12, 12)), voice)
    gain = heard @ voice / (voice @ voice)
    assert 20 * np.log10(rms(gain * voice) / rms(heard - gain * voice)) == pytest.approx(
        12, abs=0.1
    )
    assert rms(heard) == pytest.approx(rms(voice) / 2)


def test_a_telephone_keeps_its_band():
    spectrum = np.abs(
        np.fft.rfft(hear(Simulation("x", telephone=True), np.eye(1, 1600, dtype="f")[0]))
    )
    db = 20 * np.log10(spectrum / spectrum[100] + 1e-12)
    np.testing.assert_allclose(db[[30, 340]], -3, atol=0.1)
    assert max(db[10], db[600]) < -35


@pytest.mark.parametrize("lag", [0, 1, -237, 19000])
def test_a_pairs_offset_is_found_to_the_sample(voice, lag):
    noisy = hear(Simulation("x", noises=(coloured_noise("white", 16000),), snr_db=(5, 5)), voice)
    clean, heard = align(voice[20000:120000], -noisy[20000 - lag : 125000], 16000)
    assert len(clean) == len(heard) >= 100000 - abs(lag)
    np.testing.assert_array_equal(heard, -noisy[20000 + max(-lag, 0) :][: len(heard)])


def test_other_speech_noise_and_silence_are_no_pair(voice):
    for other in (voice[120000:220000], coloured_noise("pink", 16000), 0 * voice, voice[:100]):
        assert align(voice[:100000], other, 16000) is None


def test_real_pairs_match_and_shuffled_ones_do_not(corpus):
    clean, noisy = (
        [read_at(path, 16000) for path in sorted((corpus / "pairs" / side).iterdir())]
        for side in ("clean", "noisy")
    )
    assert len(clean) == 29
    for index, samples in enumerate(clean):
        assert len(align(samples, noisy[index], 16000)[0]) == len(samples)
        assert align(samples, noisy[index - 1], 16000) is None


@pytest.mark.parametrize("room", ["binaural_meeting_0_0_5", "phone_meeting_hfrp_0"])
def test_a_distant_noisy_telephone_is_still_a_pair(corpus, room):
    response = read_at(corpus / f"rooms/dev/{room}.flac", 16000)
    noise = read_at(corpus / "noise/dev/coffee-shop.flac", 16000)
    environment = Simulation("x", (response,), (noise,), (5, 5), telephone=True)
    for path in sorted(corpus.glob("an4/dev/*/*"))[::8]:
        clean = read_at(path, 16000)
        assert len(align(clean, hear(environment, clean), 16000)[0]) > len(clean) - 160


@pytest.mark.parametrize(("rate", "peak", "cause"), [(4000, 1, "8000"), (16000, 3000, "32768")])
def test_a_recording_that_cannot_be_used_is_named(tmp_path, rate, peak, cause):
    soundfile.write(tmp_path / "odd.wav", np.full(100, peak, np.float32), rate, "FLOAT")
    with pytest.raises(StreamfeError, match=rf"odd\.wav: .*{cause}"):
        read_at(tmp_path / "odd.wav", 16000)


def stereo_frames(shifts, codebook, count=60000):
    """Clean frames near the codewords, each moved by the shift of its codeword and SNR bin."""
    random = np.random.default_rng(0)
    k, bins = random.integers(len(codebook), size=count), random.choice([3, 20], size=count)
    x = codebook[k] + random.normal(0, 0.3, (count, 2))
    z = x - shifts[k] * (bins[:, None] == 3) + random.normal(0, 0.2, x.shape)
    return Example(x.astype("f"), z.astype("f"), bins.astype("f"), np.zeros(count))


CODEBOOK = np.array([[-3.0, 0], [3, 0], [0, 4]])
SHIFTS = np.array([[-1.0, 0.5], [0.25, 0], [0, 1]])


@pytest.mark.parametrize("refined", [False, True])
def test_em_recovers_known_corrections(refined):
    tables = fit_environment([stereo_frames(SHIFTS, CODEBOOK)], CODEBOOK, np.ones(2), refined)
    np.testing.assert_allclose(tables["sdcn"][3], SHIFTS.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(tables["corrections"][3], SHIFTS, atol=0.02)
    np.testing.assert_allclose(tables["corrections"][20], 0, atol=0.02)
    assert np.isfinite(tables["corrections"]).all()


def test_the_papers_em_step_by_step():
    codebook = CODEBOOK / 4  # close enough together for the posteriors to matter
    example = stereo_frames(SHIFTS, codebook)
    x, z = (side[example.snr_db == 3].astype(float) for side in (example.clean, example.heard))
    r = np.tile((x - z).mean(axis=0), (3, 1))
    variance = np.mean((x - z - r[0]) ** 2)
    for _ in range(3):
        f = softmax(-((z[:, None] + r - codebook) ** 2).sum(axis=2) / (2 * variance), axis=1)
        r = f.T @ (x - z) / f.sum(axis=0)[:, None]
        variance = (f * (((x - z)[:, None] - r) ** 2).mean(axis=2)).sum() / len(z)
    tables = fit_environment([example], codebook, np.ones(2), refined=False)
    np.testing.assert_allclose(tables["corrections"][3], r, atol=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_recipe_reads_however_it_was_saved(tmp_path, voice, encoding):
    soundfile.write(tmp_path / "fan [1].wav", voice[:8000], 8000)
    path = tmp_path / "recipe.toml"
    path.write_text(
        '["café"]\r\nnoise = ["fan [1].wav", "pink"]\r\nsnr_db = [20, 10]\r\n', encoding
    )
    (cafe,) = simulations(read_recipe(path), tmp_path, 16000, [voice])
    assert (cafe.name, cafe.snr_db, len(cafe.noises[0])) == ("café", (10, 20), 16000)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[a", "is not TOML"),
        ("[a]\nsnr = 3", "snr: Extra.*snr_db"),
        ("[a]\nsnr_db = 1000", "snr_db"),
        ("a = 3", "not a table"),
        ("[a]\nnoise = 'nowhere/*.wav'", "no audio file at"),
    ],
)
def test_a_bad_recipe_names_the_cause(tmp_path, voice, text, cause):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(StreamfeError, match=cause):
        simulations(read_recipe(tmp_path / "recipe.toml"), tmp_path, 16000, [voice])
