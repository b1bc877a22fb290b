"""`echo=cancel` and `denoise=learned`, on simulated echo and noise whose parts are known."""

import pickle

import numpy as np
import pytest
from scipy import signal

from streamfe import AudioError, EchoReport, FrontEnd, ModelError
from streamfe.cleaning.model import CleanerModel, load_cleaner
from streamfe.cleaning.transform import Transform, new_spectrum
from streamfe.data import FOLDER
from streamfe.engine.compiler import call
from streamfe.frames import joined

RATE = 16000
BOTH = {"echo": "cancel", "denoise": "learned"}


@pytest.fixture(scope="module")
def played(speech):
    return (speech[: 16 * RATE] / 32768).astype(np.float32)


@pytest.fixture(scope="module")
def talker(real_speech):
    samples = np.concatenate(real_speech)[: 16 * RATE].astype(np.float32)
    return 0.05 * samples / samples.std()


def room(seed=0, decay_s=0.25, tail=0.4):
    time = np.arange(int(decay_s * RATE)) / RATE
    response = np.random.default_rng(seed).standard_normal(len(time)) * 10 ** (-3 * time / decay_s)
    return np.r_[1, tail * response / np.linalg.norm(response)]


def hiss(length, level=1e-4):
    return np.random.default_rng(1).normal(0, level, length).astype(np.float32)


def echo_of(played, delay=960, seed=0):
    """Through a loudspeaker that distorts and a room. `delay` may change from sample to sample."""
    fine = signal.resample_poly(np.tanh(4 * played), 16, 1)
    late = np.interp(np.arange(len(played)) - delay, np.arange(len(fine)) / 16, fine, left=0)
    echo = signal.oaconvolve(late, room(seed))[: len(played)]
    return (0.05 * echo / echo.std() + hiss(len(echo))).astype(np.float32)


def run(heard, played=None, rate=RATE, **options):
    front_end = FrontEnd("voice", rate, **options)
    return joined([front_end.push(heard, played), front_end.flush()]), front_end.echo


def decibels(louder, softer):
    return 10 * np.log10(np.mean(np.square(louder)) / np.mean(np.square(softer)))


def test_the_transform_is_the_dft_half_a_bin_up_and_can_be_undone():
    samples, spectrum, back = hiss(512, 1), new_spectrum(), np.zeros(512, np.float32)
    call(Transform.forward, transform := Transform(), samples, spectrum)
    tapered = samples * signal.windows.cosine(512) ** 2
    expected = np.fft.fft(tapered, 1024)[1:512:2]
    np.testing.assert_allclose((spectrum[:, 0] + 1j * spectrum[:, 1]).ravel(), expected, atol=1e-4)
    call(Transform.inverse, transform, spectrum, back)
    np.testing.assert_allclose(back, tapered, atol=1e-5)


@pytest.mark.parametrize("delay_ms", [0, 4, 60, 250, 500, 750])
def test_the_delay_is_found_and_the_echo_goes(delay_ms, played):
    echo = echo_of(played, delay_ms * 16)
    frames, report = run(echo, played, echo="cancel")
    assert report.delay_ms == pytest.approx(delay_ms, abs=0.2)
    assert decibels(echo[3 * RATE :], frames.audio[3 * RATE :]) > 30
    # The report is about the latest seconds, and leaves out the pauses.
    recent = [decibels(echo[-s * RATE :], frames.audio[-s * RATE :]) for s in range(1, 6)]
    assert min(recent) - 3 < report.removed_db < max(recent) + 3
    assert not frames.speech.any()
    assert run(echo)[0].speech.mean() > 0.5


@pytest.mark.parametrize("rate", [8000, 44100, 48000])
def test_echo_goes_at_any_rate(rate, played):
    echo, played = (signal.resample_poly(x, rate // 100, 160) for x in (echo_of(played), played))
    frames, report = run(echo, played, rate, echo="cancel")
    assert report.delay_ms == pytest.approx(60, abs=0.2)
    assert decibels(echo[3 * rate :], frames.audio[3 * RATE :]) > 30


@pytest.mark.parametrize("level_db", [-9, 3])
def test_a_talker_over_the_echo_is_kept_and_noticed(level_db, played, talker):
    talker = talker * np.float32(10 ** (level_db / 20))
    talker[12 * RATE :] = 0
    echo = echo_of(played)
    frames, _ = run(echo + talker, played, echo="cancel")
    both, after = slice(2 * RATE, 12 * RATE), slice(13 * RATE, None)
    assert decibels(talker[both], (frames.audio - talker)[both]) > 10 + level_db / 2
    assert decibels(echo[after], frames.audio[after]) > 25  # the filter has not diverged
    assert frames.speech[200:1200].mean() > 0.9
    assert not frames.speech[1300:].any()


TIME = np.arange(16 * RATE)
CHANGES = {
    "a slow clock": lambda x: echo_of(x, 960 + 200e-6 * TIME),
    "a fast clock": lambda x: echo_of(x, 960 - 200e-6 * TIME),
    "a jump of 14 ms": lambda x: echo_of(x, 960 + 224 * (TIME > 6 * RATE)),
    "a jump back of 150 ms": lambda x: echo_of(x, 3200 - 2400 * (TIME > 6 * RATE)),
    "another room": lambda x: np.where(TIME < 6 * RATE, echo_of(x), echo_of(x, 965, seed=1)),
    "the volume turned up": lambda x: echo_of(x) * np.where(TIME < 6 * RATE, 0.2, 1),
    "a loudspeaker off for a while": lambda x: np.where(
        abs(TIME - 4 * RATE) < 2 * RATE, hiss(len(x)), echo_of(x)
    ),
    "a loudspeaker turned on": lambda x: np.where(TIME < 6 * RATE, hiss(len(x)), echo_of(x)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_it_follows(change, played):
    echo = CHANGES[change](played)
    frames, _ = run(echo, played, echo="cancel")
    assert decibels(echo[8 * RATE :], frames.audio[8 * RATE :]) > 28
    assert not frames.speech[850:].any()


@pytest.mark.parametrize("jump_ms", [-160, -40, 40, 160])
@pytest.mark.parametrize("at_s", [5, 9])
def test_a_jitter_buffers_jump_is_found_in_half_a_second_and_is_not_speech(jump_ms, at_s, played):
    echo = echo_of(played, 3200 + 16 * jump_ms * (at_s * RATE < TIME))
    assert not run(echo, played, echo="cancel")[0].speech.any()
    soon = at_s * RATE + RATE // 2
    report = run(echo[:soon], played[:soon], echo="cancel")[1]
    assert report.delay_ms == pytest.approx(200 + jump_ms, abs=0.2)


def test_a_talker_is_noticed_soon_after_the_echo_vanishes(played, talker):
    """As on a device that mutes its own echo when someone speaks."""
    heard = np.r_[echo_of(played)[: 5 * RATE], talker[RATE : 4 * RATE]]
    speech = run(heard, played[: len(heard)], echo="cancel")[0].speech
    assert 500 <= speech.argmax() < 600


def test_a_talker_is_not_cut_off_when_the_echo_vanishes(played, talker):
    """As when an agent is interrupted, and the far end throws away what it had buffered."""
    heard = echo_of(played) * (TIME < 5 * RATE) + talker / 6 * (TIME > 4 * RATE)
    frames, _ = run(heard, played * (TIME < 5.1 * RATE), echo="cancel")
    assert np.mean(frames.speech_probability[520:555] > 0.5) > 0.8


def test_with_a_silent_reference_or_a_headset_the_audio_is_untouched(played, talker):
    plain = run(talker)[0]
    for reference in (None, hiss(len(talker)), played):
        frames, report = run(talker, reference, echo="cancel")
        assert frames.audio.tobytes() == talker.tobytes()
        np.testing.assert_array_equal(frames.speech[200:], plain.speech[200:])
        assert report == EchoReport(None, 0.0)


@pytest.mark.parametrize("at_s", [1, 2, 4])
def test_a_talker_with_a_headset_is_not_cut_off_when_the_playing_starts(at_s, played, talker):
    plain, frames = run(talker)[0], run(talker, played * (at_s * RATE < TIME), echo="cancel")[0]
    np.testing.assert_array_equal(frames.speech_probability, plain.speech_probability)


@pytest.mark.parametrize("delay_ms", [60, 400])
def test_the_first_echo_is_not_taken_for_a_talker_who_has_just_finished(delay_ms, played, talker):
    answer = np.r_[np.zeros(round(3.3 * RATE), np.float32), played[RATE : 5 * RATE]]
    heard = echo_of(answer, 16 * delay_ms) + (talker * (TIME < 3 * RATE))[: len(answer)]
    frames, _ = run(heard, answer, echo="cancel")
    assert frames.speech[290]
    assert frames.speech_probability[330:].max() < 0.5


def test_when_a_headset_is_plugged_in_it_lets_go(played, talker):
    front_end = FrontEnd("voice", echo="cancel")
    front_end.push(echo_of(played), played)
    first, _, third = (front_end.push(talker, played).audio for _ in range(3))
    assert front_end.echo.delay_ms is None
    late = np.roll(talker, 320)  # the stage holds two hops back
    assert decibels(late[2 * RATE :], (first - late)[2 * RATE :]) > 15
    assert third.tobytes() == late.tobytes()


def test_a_flush_does_not_lose_the_echo(played):
    echo, front_end, parts = echo_of(played), FrontEnd("voice", echo="cancel"), []
    for heard, reference in zip(*(np.array_split(x, 13) for x in (echo, played)), strict=True):
        parts += [front_end.push(heard, reference), front_end.flush()]
    audio = joined(parts).audio
    assert len(audio) == len(echo)
    assert decibels(echo[3 * RATE :], audio[3 * RATE :]) > 25


def test_a_gap_stays_silent_and_is_marked(played):
    echo = echo_of(played)
    echo[5 * RATE : 7 * RATE] = 0
    frames, _ = run(echo, played, **BOTH)
    assert not frames.audio[5 * RATE : 7 * RATE].any()
    assert frames.muted[503:697].all()
    assert decibels(echo[7 * RATE :], frames.audio[7 * RATE :]) > 28


def test_a_bad_reference_is_refused_and_the_stream_goes_on(played):
    echo, half = echo_of(played), len(played) // 2
    front_end = FrontEnd("voice", echo="cancel")
    parts = [front_end.push(echo[:half], played[:half])]
    for bad in (played[half::2], played[half:].reshape(2, 2, -1), played[half:] * np.nan):
        with pytest.raises(AudioError, match="reference"):
            front_end.push(echo[half:], bad)
    parts += [front_end.push(echo[half:], played[half:]), front_end.flush()]
    assert joined(parts).audio.tobytes() == run(echo, played, echo="cancel")[0].audio.tobytes()


@pytest.mark.parametrize(("jump", "at_s", "delay_ms"), [(300, 2, 80.5), (900, 3, 118)])
@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_chunks_and_snapshots_change_no_bit(rate, jump, at_s, delay_ms, played, talker):
    length = 5 * RATE
    delay = 960 + 400e-6 * TIME + jump * (at_s * RATE < TIME)
    heard = (echo_of(played, delay) + talker / 2)[:length]
    heard, played = (signal.resample_poly(x, rate // 100, 160) for x in (heard, played[:length]))
    whole, report = run(heard, played, rate, **BOTH)
    cuts = np.cumsum(np.random.default_rng(rate).choice([0, 1, 7, 160, 161, 441, 5000], 400))
    front_end, parts = FrontEnd("voice", rate, **BOTH), []
    for index, pair in enumerate(zip(np.split(heard, cuts), np.split(played, cuts), strict=True)):
        parts.append(front_end.push(*pair))
        if index % 15 == 0 and len(pair[0]):
            front_end = pickle.loads(pickle.dumps(front_end))
    pieces = joined([*parts, front_end.flush()])
    for name in ("audio", "features", "marks", "speech_probability"):
        assert getattr(pieces, name).tobytes() == getattr(whole, name).tobytes(), name
    assert front_end.echo == report
    assert report.delay_ms == pytest.approx(delay_ms, abs=1)


def test_both_together_hold_back_under_32_ms(talker):
    front_end = FrontEnd("voice", **BOTH)
    for sample in talker[:2000, None]:
        front_end.push(sample)
        assert front_end.sample_count - front_end.audio_count < 0.032 * RATE


def test_hostile_references_give_finite_audio_and_a_snapshot_that_opens(played):
    tone = np.sin(2 * np.pi * 1000 * TIME[:RATE] / RATE)
    signals = [0 * tone, 0 * tone + 0.5, 16 * np.sign(tone), tone, 1e-30 * tone, hiss(RATE, 1e-5)]
    front_end = FrontEnd("voice", **BOTH)
    for heard in signals:
        for reference in signals:
            front_end.push(echo_of(played[: 2 * RATE]), played[: 2 * RATE])
            assert np.isfinite(front_end.push(heard, reference).audio).all()
        front_end.restore(front_end.snapshot())
    audio = front_end.push(echo := echo_of(played), played).audio
    assert decibels(echo[4 * RATE :], audio[4 * RATE :]) > 25


def test_noise_goes_and_clean_speech_stays(talker):
    noisy = talker + hiss(len(talker), 0.025)
    cleaned = run(noisy, denoise="learned")[0].audio
    assert decibels(talker, cleaned - talker) > decibels(talker, noisy - talker) + 3
    assert decibels(talker, run(talker, denoise="learned")[0].audio - talker) > 13


def test_a_rooms_late_echoes_go(played):
    response = room(decay_s=0.7, tail=1.5)
    heard, late = (
        signal.oaconvolve(played, r)[: len(played)] / 2
        for r in (response, np.r_[np.zeros(800), response[800:]])
    )
    cleaned = run(heard, denoise="learned")[0].audio
    # In the pauses, the late echoes are all that there is.
    power = [
        np.square(x).reshape(-1, 160).mean(axis=1) for x in (heard - late, late, heard, cleaned)
    ]
    pauses = (power[1] > 10 * power[0]) & (np.arange(len(power[0])) > 400)
    assert power[3][pauses].sum() < power[2][pauses].sum() / 3


def test_a_wrong_model_is_refused_by_name():
    with pytest.raises(ModelError, match="is for denoise_model"):
        FrontEnd(echo="cancel", echo_model=FOLDER / "denoise.sfc")
    with pytest.raises(ModelError, match="not a cleaner"):
        FrontEnd(denoise="learned", denoise_model=FOLDER / "detector.sfd")
    with pytest.raises(ModelError, match="input_weights has the wrong shape"):
        CleanerModel("echo", load_cleaner("denoise").arrays)


def test_the_mask_equals_pytorch():
    torch = pytest.importorskip("torch")
    from streamfe.cleaning.mask import Mask
    from streamfe.training.cleaner import MaskNet

    torch.manual_seed(0)
    net = MaskNet(4)
    for weights in (p.data for p in net.parameters() if p.ndim == 2):
        # Whole numbers of steps, the same for all rows, so that rounding to bytes changes nothing.
        step = weights.abs().max() / 127
        weights.div_(step).round_()[:, 0] = 127
        weights.mul_(step)
    mask = Mask(CleanerModel("denoise", {name: a.numpy() for name, a in net.arrays().items()}))
    cues = 3 * torch.randn(20, 4, 64)
    expected = net(cues.flatten(1)[None])[0][0].sigmoid().detach().numpy()
    for step, row in zip(cues.numpy(), expected, strict=True):
        call(Mask.advance, mask, step, 0.0)
        np.testing.assert_allclose([*mask.gains, mask.speech], row, atol=1e-4)


def test_real_devices_do_not_hear_themselves(corpus):
    import soundfile

    paths = sorted(corpus.glob("extra/real/echo/far-end-*.flac"))
    for path in paths:
        heard, played = soundfile.read(path, dtype="float32")[0].T
        frames, report = run(heard, played, echo="cancel")
        assert 20 < report.delay_ms < 140, path
        assert not frames.speech[300:].any(), path
    assert len(paths) == 9


@pytest.mark.parametrize("task", ["echo", "denoise"])
def test_training_is_seeded_and_gives_a_network_that_can_be_used(
    task, real_speech, played, tmp_path
):
    pytest.importorskip("torch")
    pytest.importorskip("onnxruntime")
    from streamfe.training.recordings import Speech
    from streamfe.training.trainer import Material, train_cleaner

    material = Material([Speech([x / np.float32(32768) for x in real_speech], [""] * 5)])
    first, again = (train_cleaner(task, material, hours=0.02, epochs=1) for _ in range(2))
    assert first.digest == again.digest
    (path := tmp_path / "ours.sfc").write_bytes(first.to_bytes())
    heard = echo_of(played)
    ours, bundled = (run(heard, played, **BOTH, **{f"{task}_model": p})[0] for p in (path, None))
    assert decibels(heard[-4 * RATE :], ours.audio[-4 * RATE :]) > 6
    assert not np.array_equal(ours.audio, bundled.audio)
