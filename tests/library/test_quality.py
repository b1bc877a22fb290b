"""The quality meter, on speech with faults of known strength and time."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal

from streamfe import AudioError, OptionError
from streamfe.data import QUALITY
from streamfe.quality import Meter, Report, advice_on, check
from streamfe.quality.network import QUALITY_FILE
from tests.rigs.sounds import at_level, crowd, hiss, piano, tone, with_echo

RATE = 16000


@pytest.fixture(scope="module")
def voice(real_speech):
    """24 s of a person reading, at -26 dBFS."""
    return at_level(np.concatenate(real_speech)[: 24 * RATE], -26)


def in_a_room(voice, c50_db):
    """A tail of noise whose energy falls as exp(-t / tau), so that C50 has a closed form."""
    tau = 0.05 / np.log1p(10 ** (c50_db / 10))
    tail = hiss(RATE, 0) * np.exp(-np.arange(RATE) / RATE / tau / 2)
    return at_level(signal.fftconvolve(voice, tail)[: len(voice)], -26)


def filtered(voice, hz, kind="lowpass"):
    return signal.sosfilt(signal.butter(12, hz, kind, fs=RATE, output="sos"), voice)


def with_hum(voice, hz):
    return voice + sum(tone(n * hz, len(voice) // RATE, level_db=-24 - 3 * n) for n in range(1, 6))


def with_holes(voice):
    """40 ms of every half second."""
    return voice * (np.arange(len(voice)) % 8000 >= 640)


FAULTS = {
    "quiet": lambda voice: at_level(voice, -60),
    "clipped": lambda voice: 0.05 * (20 * voice).clip(-1, 1),  # and then turned down
    "noisy": lambda voice: voice + hiss(len(voice), -31),
    "hum": lambda voice: with_hum(voice, 50),
    "dropouts": with_holes,
    "muffled": lambda voice: filtered(voice, 1200),
    "reverberant": lambda voice: in_a_room(voice, 2),
}


def codes(report):
    return [problem.code for problem in report.problems]


def advice_each_second(samples):
    meter = Meter()
    for second in samples.reshape(-1, RATE):
        meter.push(second)
        yield advice_on(meter.now(), meter.muted_for_s)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_good_speech_has_no_problem_at_any_rate(voice, rate):
    report = check(signal.resample_poly(voice, rate, RATE), rate)
    assert (report.seconds, report.problems) == (pytest.approx(24, abs=0.01), ())
    assert report.level_db == pytest.approx(-26, abs=2)
    assert report.telephone_band == (rate == 8000)


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_is_named_first_and_makes_the_audio_harder(voice, code):
    report = check(FAULTS[code](voice))
    assert codes(report)[0] == code
    assert report.badness > check(voice).badness
    assert code == "hum" or report.difficulty > check(voice).difficulty  # hum costs few words


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_is_given_its_times(voice, code):
    report = check(np.concatenate([voice, FAULTS[code](voice), voice]))
    [problem] = [each for each in report.problems if each.code == code]
    assert (problem.start, problem.end) == pytest.approx((24, 48), abs=4)


def test_the_measures_are_those_of_the_faults(voice):
    for snr_db in 0, 10:
        assert check(voice + hiss(len(voice), -26 - snr_db)).snr_db == pytest.approx(snr_db, abs=3)
    for c50_db in 0, 8:
        assert check(in_a_room(voice, c50_db)).c50_db == pytest.approx(c50_db, abs=4)
    assert check(filtered(voice, 2000)).bandwidth_hz == pytest.approx(2000, rel=0.3)
    assert [check(with_hum(voice, hz)).hum_hz for hz in (50, 60)] == [50, 60]
    cut = 100 * np.mean(abs(20 * voice) > 1)
    assert check(FAULTS["clipped"](voice)).clipped_percent == pytest.approx(cut, rel=0.2)
    assert 24 <= check(with_holes(voice)).dropouts <= 47  # those in pauses take nothing away


def test_difficulty_rises_with_the_noise(voice):
    figures = [check(voice + hiss(len(voice), db)).difficulty for db in (-56, -41, -31, -24)]
    assert figures == sorted(set(figures))


def test_a_crowd_that_starts_after_clean_speech_is_named_in_5_s_and_cleared(voice):
    heard = np.concatenate([voice, voice + crowd(voice, -31), voice])
    titles = [advice.title for advice in advice_each_second(heard)]
    assert set(titles[2:24] + titles[52:]) == {"The audio looks good."}
    assert set(titles[28:48]) == {"It is noisy."}


def test_a_knock_does_not_make_a_recording_noisy(voice):
    knocked = voice[: 10 * RATE].copy()
    knocked[5 * RATE : 5 * RATE + 4000] += hiss(4000, -14)
    assert "noisy" not in codes(check(knocked))


def test_the_other_sides_faint_voice_does_not_make_a_call_noisy(voice):
    call = np.concatenate([at_level(voice[: 6 * RATE], -52), voice])
    assert "noisy" not in codes(check(call + hiss(len(call), -62)))


def test_advice_does_not_flicker_at_a_limit(voice):
    titles = [advice.title for advice in advice_each_second(np.tile(at_level(voice, -46), 2))]
    assert np.count_nonzero(np.array(titles[2:-1]) != titles[3:]) <= 4


def test_a_telephone_is_remarked_on_and_is_no_problem(voice):
    *_, advice = advice_each_second(filtered(voice, (300, 3400), "bandpass"))
    assert advice.tone == "good"
    assert "telephone" in advice.text


def test_one_lost_packet_is_counted_and_a_lost_word_is_named(voice):
    loudest = int(np.argmax(np.convolve(voice**2, np.ones(6000), "valid"))) + 1000
    for samples, named in (640, []), (4000, ["dropouts"]):
        holed = voice.copy()
        holed[loudest : loudest + samples] = 0
        report = check(holed)
        assert (report.dropouts, codes(report)) == (1, named)


def test_a_marked_gap_is_a_dropout(voice):
    meter = Meter()
    meter.push(voice[: 10 * RATE])
    meter.mark_gap()
    meter.push(voice[10 * RATE :])
    [problem] = meter.report().problems
    assert (problem.code, problem.start, problem.end) == ("dropouts", 10, 11)


@pytest.mark.parametrize(
    ("samples", "code"),
    [(np.zeros(0), "silent"), (np.zeros(40000), "silent"), (piano(6), "no_speech")],
)
def test_without_speech_its_measures_are_null(samples, code):
    report = check(samples)
    assert codes(report) == [code]
    assert {report.difficulty, report.level_db, report.snr_db, report.c50_db} == {None}


def test_channels_that_cancel_are_not_called_muted(voice):
    stereo = np.column_stack([voice, -voice])
    meter = Meter()
    meter.push(stereo)
    assert "cancel" in meter.report().problems[0].text
    assert "cancel" in advice_on(meter.now(), meter.muted_for_s).title


def test_an_echo_is_measured_when_there_is_a_reference(speech):
    heard, played = with_echo(speech, RATE, delay_s=0.12)
    assert check(heard, reference=played).echo_delay_ms == pytest.approx(120, abs=10)
    assert check(heard).echo_delay_ms is None


def test_chunking_is_invisible(voice):
    heard = (voice + hiss(len(voice), -36))[:100_001]
    meter = Meter()
    for piece in np.split(heard, np.sort(np.random.default_rng(0).integers(len(heard), size=40))):
        meter.push(piece)
    meter.flush()
    assert meter.report() == check(heard)
    assert Report.from_json(meter.report().to_json()) == check(heard)


def test_what_a_meter_keeps_does_not_grow(voice):
    meter = Meter(timeline=True)
    tracemalloc.start()
    held = []
    for _ in range(5):
        meter.push(with_holes(voice))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < 20_000  # a second's tally alone is over 1000 bytes


def test_bad_input_is_refused_and_leaves_the_meter_as_it_was(voice):
    with pytest.raises(OptionError, match="8000"):
        Meter(100)
    meter = Meter()
    meter.push(voice[:100])
    with pytest.raises(AudioError, match="NaN"):
        meter.push(np.full(100, np.nan))
    meter.push(voice[100:])
    assert meter.report() == check(voice)


def test_the_model_credits_what_it_was_trained_on():
    assert "LibriSpeech" in QUALITY_FILE.unpack(QUALITY.read_bytes())[0]["notes"]


def test_training_and_the_meter_compute_the_same_network():
    torch = pytest.importorskip("torch")
    from streamfe.quality.network import LAYERS, Estimator, bundled_weights, view
    from streamfe.training.quality import outputs_of

    weights = {name: torch.from_numpy(array) for name, array in bundled_weights().items()}
    layers = {n: lambda x, n=n: x @ weights[f"{n}_weights"] + weights[f"{n}_bias"] for n in LAYERS}
    seconds = np.random.default_rng(0).lognormal(-12, 2, (4, 100, 80)).astype(np.float32)
    views = [torch.from_numpy(np.float32([part])) for part in zip(*map(view, seconds), strict=True)]
    estimator = Estimator()
    heard = [estimator.hear(second) for second in seconds]
    np.testing.assert_allclose(outputs_of(layers, *views)[0], heard, atol=1e-2)
