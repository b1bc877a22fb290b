"""The Python API: what it takes, what it gives, and what it refuses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfe import PRESETS, Config, FrontEnd, StreamfeError, extract
from streamfe.engine.snapshot import SNAPSHOT
from streamfe.errors import AudioError, OptionError, SnapshotError


@pytest.mark.parametrize("rate", [16000, 48000])
def test_every_form_of_the_same_audio_gives_the_same_features(speech, rate):
    samples = speech[:32000]
    floats = samples / 32768
    expected = extract(samples, rate)
    forms = [
        floats,
        floats.astype(np.float32),
        floats.tolist(),
        samples.astype(">i2"),
        samples[:, None],
        np.repeat(samples, 2)[::2],
        np.stack([samples, samples], axis=1),
        np.stack([2 * floats, 0 * floats]).T,
    ]
    for form in forms:
        assert extract(form, rate).tobytes() == expected.tobytes()


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.float32([0, np.nan]), "NaN"),
        (np.array([[np.inf, 0]]), "NaN or infinity"),
        (np.float32([1200, -3000]), "divide 16-bit values by 32768"),
        (np.array([1e300]), "divide 16-bit values"),
        (np.zeros(10, np.int32), "not int32"),
        (b"\0\0", "not bytes"),
        (None, "not NoneType"),
        (np.zeros((2, 1000)), "transpose"),
        (np.zeros((5, 0)), "shape"),
        (np.zeros((2, 2, 2)), "shape"),
        ([[0.0], [0.0, 0.0]], "shape"),
    ],
)
def test_refused_samples_name_the_cause_and_change_nothing(speech, rate, samples, cause):
    front_end = FrontEnd(sample_rate=rate)
    front_end.push(speech[:5000])
    before = front_end.snapshot()
    with pytest.raises(AudioError, match=cause):
        front_end.push(samples)
    assert front_end.snapshot() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"preset": "robost"}, "did you mean robust.*kaldi-mfcc"),
        ({"preset": "MFCC"}, "did you mean kaldi-mfcc or qss-mfcc"),
        ({"delta": 1}, "did you mean deltas"),
        ({"cmn": "live"}, "'running', 'sliding' or 'utterance'"),
        ({"deltas": 3}, "deltas cannot be 3"),
        ({"window_ms": float("nan")}, "window_ms"),
        ({"fft_size": 256}, "raise fft_size"),
        ({"preset": "kaldi-fbank", "bands": 256}, "narrower than an FFT bin"),
        ({"sample_rate": 7999}, "8000 to 192000"),
        ({"sample_rate": 44100.5}, "whole number"),
        ({"sample_rate": None}, "whole number"),
        ({"cmn_prior": [1, 2]}, "13 numbers"),
        ({"compensation": "sdcn"}, "environment to be one of clean"),
        ({"environment": "clean"}, "only sdcn and fcdcn"),
        ({"preset": "kaldi-mfcc", "compensation": "imfcdcn"}, "trained on another front end"),
        ({"model": "neural"}, "needs a model that holds the tables"),
        ({"model": "no such file"}, "No such file.*default"),
    ],
)
def test_bad_options_say_what_to_change(arguments, cause):
    with pytest.raises(StreamfeError, match=cause):
        FrontEnd(**arguments)


def test_a_config_made_directly_refuses_with_a_streamfe_error():
    with pytest.raises(OptionError, match="deltas"):
        Config(deltas=5)


@settings(max_examples=60)
@given(
    window_ms=st.floats(5, 128),
    hop_ms=st.floats(2.5, 100),
    analysis_rate=st.integers(8000, 48000),
    edges=st.sampled_from(["snip", "pad", "reflect"]),
    length=st.integers(0, 6000),
    cut=st.integers(0, 6000),
)
def test_any_framing_gives_the_documented_count_and_survives_a_snapshot(
    speech, length, cut, **options
):
    try:
        first, second = (
            FrontEnd("kaldi-fbank", options["analysis_rate"], bands=4, **options) for _ in "12"
        )
    except OptionError:
        assert options["window_ms"] * options["analysis_rate"] > 4096_000
        return
    samples = speech[9000 : 9000 + length]
    window, hop = first.config.window_samples, first.config.hop_samples
    whole = max((length - window) // hop + 1, 0)
    counts = {"snip": whole, "pad": whole + (length > whole * hop), "reflect": length // hop}
    head = first.push(samples[:cut]).features
    second.restore(first.snapshot())
    rows = np.concatenate([head, second.push(samples[cut:]).features, second.flush().features])
    assert len(rows) == counts[options["edges"]]
    assert rows.tobytes() == extract(samples, first.sample_rate, first.config).tobytes()


def test_options_may_be_text_and_equal_configurations_share_a_fingerprint():
    written = FrontEnd("robust", "48000.0", deltas="1", cmn_variance="false")
    assert written.fingerprint == FrontEnd(PRESETS["robust"], 48000, deltas=1).fingerprint
    assert written.fingerprint != FrontEnd("robust", 48000).fingerprint
    assert written.fingerprint != FrontEnd("robust", 44100, deltas=1).fingerprint


def test_flush_keeps_the_adaptation_and_the_count_and_reset_forgets_both(speech):
    front_end = FrontEnd()
    cold = front_end.push(speech[:48000])
    total = len(cold) + len(front_end.flush())
    assert len(front_end.flush()) == 0
    warm = front_end.push(speech[:48000])
    assert warm.start == total
    assert np.abs(warm.features - cold.features).max() > 1
    front_end.reset()
    again = front_end.push(speech[:48000])
    assert again.start == 0
    assert again.features.tobytes() == cold.features.tobytes()


def test_interleaved_streams_equal_separate_ones_and_frames_are_the_callers(speech):
    streams = [FrontEnd("robust", dither=2), FrontEnd("robust", dither=2)]
    audio = [speech[:32000].reshape(-1, 160), speech[64000:96000].reshape(-1, 160)]
    kept = [
        [s.push(c) for s, c in zip(streams, pair, strict=True)] for pair in zip(*audio, strict=True)
    ]
    for frames, chunks in zip(zip(*kept, strict=True), audio, strict=True):
        alone = FrontEnd("robust", dither=2).push(chunks.ravel()).features
        assert np.concatenate([f.features for f in frames]).tobytes() == alone.tobytes()


def test_dither_has_the_asked_deviation():
    log_energy = extract(np.zeros(160000, np.int16), 16000, "kaldi-mfcc", dither=3)[:, 0]
    assert np.exp(log_energy).mean() / 399 == pytest.approx(9, rel=0.01)


def test_a_gap_marks_the_next_frame_only(speech):
    front_end = FrontEnd(delta_mode="centered")
    before = front_end.push(speech[:8000])
    front_end.mark_gap()
    after = front_end.push(speech[8000:16000])
    assert not before.lost.any()
    assert np.flatnonzero(after.lost).tolist() == [front_end.lookahead_frames]


def test_a_trace_changes_nothing_else_and_stays_with_its_frame(speech):
    plain, traced = (
        FrontEnd("kaldi-fbank", deltas=2, delta_mode="centered", trace=t) for t in (False, True)
    )
    expected, frames = plain.push(speech[:16000]), traced.push(speech[:16000])
    assert frames.features.tobytes() == expected.features.tobytes()
    assert traced.snapshot() == plain.snapshot()
    np.testing.assert_allclose(
        frames.marks[:, 5:], frames.features[:, :80] * 10 / np.log(10), atol=0.2
    )


def edited(state, **changes):
    meta, arrays = SNAPSHOT.unpack(state)
    for name, change in changes.items():
        key = name.replace("__", ".")
        target = meta if key in meta else arrays
        target[key] = change(target[key])
    return SNAPSHOT.pack(meta, arrays)


def test_counts_run_past_32_bits(speech):
    young, old = FrontEnd("kaldi-mfcc"), FrontEnd("kaldi-mfcc")
    young.push(speech[:8000])
    frames = 2**33
    state = edited(
        young.snapshot(),
        frames=lambda n: n + frames,
        samples=lambda n: n + 160 * frames,
        Framer__frames=lambda n: n + frames,
        Framer__received=lambda n: n + 160 * frames,
    )
    old.restore(state)
    expected, result = young.push(speech[8000:16000]), old.push(speech[8000:16000])
    assert result.start == expected.start + frames
    assert old.sample_count == 16000 + 160 * frames
    assert result.features.tobytes() == expected.features.tobytes()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda state: state[:-9], "cut short"),
        (lambda state: state[:99] + bytes([state[99] ^ 1]) + state[100:], "damaged|cut short"),
        (lambda state: state + b"more", "damaged"),
        (lambda state: b"", "not a streamfe snapshot"),
        (lambda state: "text", "is bytes"),
        (lambda state: FrontEnd(deltas=0).snapshot(), "another fingerprint"),
        (lambda state: edited(state, frames=lambda n: -1), "damaged"),
        (lambda state: edited(state, Framer__frames=lambda n: n + 9), "disagree"),
        (lambda state: edited(state, Deltas__line__sent=lambda n: n + 9), "disagree"),
        (lambda state: edited(state, Framer__ring=lambda a: a[:-1]), "wrong shape"),
        (lambda state: edited(state, Framer__ring=lambda a: a * np.nan), "NaN"),
        (lambda state: edited(state, Activity__heard=lambda n: -n), "out of range"),
    ],
)
def test_a_refused_snapshot_names_the_cause_and_changes_nothing(speech, damage, cause):
    front_end = FrontEnd()
    front_end.push(speech[:20000])
    state = front_end.snapshot()
    with pytest.raises(SnapshotError, match=cause):
        front_end.restore(damage(state))
    assert front_end.snapshot() == state


@pytest.mark.parametrize(("preset", "model"), [("robust", "neural-2"), ("whisper", "robust-2")])
def test_a_bundled_model_that_does_not_fit_points_to_its_preset(preset, model):
    with pytest.raises(StreamfeError, match=f"--preset {model}"):
        FrontEnd(preset, model=model)
