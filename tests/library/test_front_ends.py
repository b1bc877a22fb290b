"""The papers' front ends, against other programs' values, their equations and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal

from streamfe import FrontEnd, extract
from streamfe.errors import OptionError
from tests.library import equations

SIGNAL = equations.reference_signal()
# c0 to c4 by frame, from Ellis's rastamat and Kim's pncc.m, both run in Octave.
REFERENCES = {
    "plp": {
        0: [4.649700, -0.606754, -0.298691, -0.390393, -0.242430],
        25: [6.196852, -0.057123, -0.771374, -0.434293, -0.709132],
        45: [4.713974, -0.575689, -0.158990, -0.269746, -0.291450],
    },
    "rasta-plp": {
        0: [-0.655870, -0.399337, -0.262804, -0.249852, -0.214737],
        25: [0.406174, -0.037540, -0.689966, -0.403514, -0.634289],
        45: [-1.573993, -0.728993, 0.057796, -0.087781, 0.173029],
    },
    "pncc": {
        2: [15.049695, -1.795729, -0.261633, -0.237307, -0.210023],
        25: [20.716911, 2.643681, -1.229941, 1.101605, 0.698078],
        45: [17.041252, 0.745687, -0.101640, 0.583419, -0.267151],
        95: [14.080803, -0.911113, -0.626079, -0.867975, -0.143060],
    },
}
POLES = np.array([0.9, 0.9, 0.8, 0.8]) * np.exp(1j * np.array([0.6, -0.6, 1.9, -1.9]))


@pytest.fixture(scope="module")
def voice(speech):
    """Two seconds of speech over a faint noise, so that no frame is muted."""
    return speech[:32000] + np.random.default_rng(0).integers(-30, 30, 32000, dtype=np.int16)


def ar_process(poles, length, seed=0):
    noise = np.random.default_rng(seed).standard_normal(length)
    return (300 * signal.lfilter([1], np.poly(poles).real, noise)).astype(np.int16)


@pytest.mark.parametrize("preset", REFERENCES)
def test_the_authors_programs_give_the_same_values(preset):
    features = extract(SIGNAL, 16000, preset)
    assert features.shape == (98, 13)
    assert_allclose(
        features[list(REFERENCES[preset]), :5], [*REFERENCES[preset].values()], atol=1e-4
    )


@pytest.mark.parametrize(
    ("preset", "options", "same"),
    [
        ("plp", {}, {}),
        ("plp", {"analysis_rate": 8000, "bands": 17}, {"rate": 8000}),
        ("rasta-plp", {"band_rasta_pole": 0.98}, {"rasta": "log", "pole": 0.98}),
        ("jrasta-plp", {}, {"rasta": "j"}),
        ("jrasta-plp", {"band_rasta_j": 1e-8}, {"rasta": "j", "j": 1e-8}),
    ],
)
def test_plp_follows_its_equations(voice, preset, options, same):
    features = extract(voice, same.get("rate", 16000), preset, **options)
    assert_allclose(features, equations.plp(voice, **same), atol=1e-4)


def test_pncc_follows_its_equations(voice):
    assert_allclose(extract(voice, 16000, "pncc")[2:-2], equations.pncc(voice), atol=1e-3)


def test_pncc_learns_nothing_from_a_muted_minute(voice):
    def after(silence):
        samples = np.concatenate([voice, np.zeros(silence, np.int16), voice])
        return extract(samples, 16000, "pncc")[-190:]

    np.testing.assert_array_equal(after(60 * 16000), after(1600))


def test_mfb_follows_its_equations(voice):
    assert_allclose(extract(voice, 16000, "mfb"), equations.mfb(voice), atol=1e-3)


@pytest.mark.parametrize("order", [7, 12, 20])
@pytest.mark.parametrize(
    ("preset", "cepstrum"),
    [
        ("lpcc", equations.cepstrum),
        ("acw", equations.acw),
        ("pfl1", lambda a, n: equations.postfilter(a, n, 1, 0.9)),
        ("pfl2", lambda a, n: equations.postfilter(a, n, 1, 0.9) + equations.cepstrum(a, n)),
    ],
)
def test_lp_cepstra_are_those_of_their_transfer_functions(voice, preset, cepstrum, order):
    frames = equations.frames_of(voice, 400, 160, 0.97)[::5] * np.hamming(400)
    models = [equations.predictor(equations.lags(frame, order)) for frame in frames]
    expected = [[np.log(error), *cepstrum(a, 12)] for a, error in models]
    assert_allclose(extract(voice, 16000, preset, lp_order=order)[::5], expected, atol=1e-4)


@pytest.mark.parametrize("preset", ["osalpc1", "osalpc2", "smc"])
def test_one_sided_prediction_follows_its_equations(voice, preset):
    frames = equations.frames_of(voice, 240, 80)
    expected = [equations.lp_cepstrum(equations.one_sided(frame, preset, 12)) for frame in frames]
    assert_allclose(extract(voice, 8000, preset, lifter_type="none"), expected, atol=1e-4)


@pytest.mark.parametrize(("preset", "first"), [("lsmywe", 13), ("lsywe", 1)])
def test_least_squares_prediction_follows_its_equations(voice, preset, first):
    frames = equations.frames_of(voice, 240, 80)
    expected = [equations.cepstrum(equations.yule_walker(frame, 12, first), 12) for frame in frames]
    features = extract(voice, 8000, preset, lifter_type="none")
    assert_allclose(features[:, 1:], expected, rtol=1e-4, atol=1e-4)


def test_lpcc_finds_the_poles_of_a_known_process():
    options = {"lp_order": 4, "preemphasis": 0, "window_ms": 128}
    features = extract(ar_process(POLES, 64000), 16000, "lpcc", **options)
    n = np.arange(1, 13)
    assert_allclose(features[:, 1:].mean(0), (POLES ** n[:, None]).sum(1).real / n, atol=0.01)


@pytest.mark.parametrize("preset", ["lsmywe", "lsywe"])
def test_least_squares_prediction_finds_the_poles_of_an_impulse_response(preset):
    response = signal.lfilter([0.1], np.poly(POLES).real, np.eye(240)[0])
    features = extract(response, 8000, preset, lp_order=4)
    powers = (POLES ** np.arange(1, 13)[:, None]).sum(1).real  # n c[n], as the slope lifter gives
    assert_allclose(features[0, 1:], powers, atol=1e-3)


def qss_features(emphasised, start, length):
    taper = (
        np.hamming(length) * np.linalg.norm(np.hamming(320)) / np.linalg.norm(np.hamming(length))
    )
    power = np.abs(fft.rfft(emphasised[start : start + length] * taper, 1024)) ** 2
    mel = np.log1p(fft.rfftfreq(1024, 1 / 16000) / 700)
    edges = np.linspace(np.log1p(20 / 700), mel[-1], 26)
    bands = [power @ np.interp(mel, edges[i : i + 3], [0, 1, 0]) for i in range(24)]
    return fft.dct(np.log(bands), norm="ortho")[:13] * (1 + 11 * np.sin(np.pi * np.arange(13) / 22))


@pytest.mark.parametrize("threshold", [4.5, 20])
def test_qss_takes_the_window_that_a_search_from_scratch_finds(voice, threshold):
    emphasised = signal.lfilter([1, -0.97], 1, voice.astype(float))
    starts = range(0, len(voice) - 960, 480)
    lengths = [equations.stationary_length(emphasised[start:], threshold) for start in starts]
    assert len(set(lengths)) > 10
    expected = [qss_features(emphasised, *window) for window in zip(starts, lengths, strict=True)]
    features = extract(voice, 16000, "qss-mfcc", qss_threshold=threshold)
    assert len(features) == 1 + (len(voice) - 320) // 160
    assert_allclose(features[::3][: len(starts)], expected, atol=5e-3)


@pytest.mark.parametrize("change", [520, 640, 760, 2000])
def test_qss_stops_its_window_before_a_known_change(change):
    samples = np.append(ar_process([0.5], change) // 8, ar_process(POLES, 2000, seed=1))
    first = extract(samples, 16000, "qss-mfcc", preemphasis=0, qss_threshold=40)[0]
    lengths = np.arange(320, 801, 10)
    errors = [np.abs(qss_features(samples, 0, length) - first).max() for length in lengths]
    assert min(errors) < 5e-3
    # The test looks 160 samples past the window, and needs a few of the new ones to be sure.
    assert min(change - 160, 800) <= lengths[np.argmin(errors)] <= change - 120


@pytest.mark.parametrize("preset", ["lpcc", "mfb", "osalpc1"])
@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"lifter_type": "bandpass", "lifter": 12}, 1 + 6 * np.sin(np.pi * np.arange(1, 13) / 12)),
        ({"lifter_type": "slope"}, np.arange(1, 13)),
        ({"lifter_type": "isd", "lifter_deviations": "0.5," * 11 + "4"}, [2] * 11 + [0.25]),
    ],
)
def test_lifters_weigh_all_but_c0(voice, preset, options, weights):
    plain = extract(voice, 16000, preset, lifter_type="none")
    assert_allclose(extract(voice, 16000, preset, **options), plain * [1, *weights], atol=1e-3)


@pytest.mark.parametrize(
    ("preset", "options", "advice"),
    [
        ("kaldi-mfcc", {"lp_order": 10}, "an option of qss-mfcc, plp, lpcc"),
        ("plp", {"lp_order": 21}, "at most 20"),
        ("lsmywe", {"window_ms": 5}, "raise window_ms"),
        ("plp", {"lifter": 12}, "set lifter_type"),
        ("lpcc", {"lifter_type": "isd"}, "12 standard deviations"),
        ("pfl1", {"pfl_alpha": 0.8}, "below pfl_alpha"),
        ("mfb", {"analysis_rate": 8000}, "has 23 bands"),
        ("qss-mfcc", {"window_ms": 60}, "qss_max_ms"),
        ("pncc", {"energy": True}, "not of pncc"),
    ],
)
def test_options_that_cannot_work_are_refused_with_advice(preset, options, advice):
    with pytest.raises(OptionError, match=advice):
        FrontEnd(preset, **options)
