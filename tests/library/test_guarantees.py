"""Every preset and option is chunk-invariant, causal, bounded, finite and portable."""

import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.signal import resample_poly

from streamfe import PRESETS, FrontEnd

OPTIONS = [
    *(("robust", {"cmn": cmn}) for cmn in ("none", "sliding", "utterance")),
    *(("robust", {"cmn": cmn, "cmn_variance": True}) for cmn in ("running", "sliding")),
    *(("robust", {"rasta": rasta}) for rasta in ("highpass", "bandpass")),
    *(("robust", {"delta_mode": mode}) for mode in ("centered", "difference")),
    *(("robust", {"compensation": name}) for name in ("none", "mfcdcn", "cdcn", "bsdcn")),
    *(("robust", {"compensation": name, "environment": "hiss"}) for name in ("sdcn", "fcdcn")),
    ("robust", {"compensation": "mfcdcn", "cmn": "utterance", "max_held_frames": 70}),
    ("neural", {"cmn": "sliding", "rasta": "highpass", "delta_mode": "centered"}),
    *(("robust", {"deltas": order}) for order in (0, 1)),
    ("kaldi-mfcc", {"cmn": "utterance", "cmn_variance": True, "max_held_frames": 50}),
    ("kaldi-mfcc", {"cmn": "sliding", "cmn_window": 30, "deltas": 2, "delta_window": 3}),
    ("kaldi-mfcc", {"dither": 1, "seed": 7}),
    ("kaldi-mfcc", {"analysis_rate": 8000, "window_ms": 30, "hop_ms": 15, "fft_size": 272}),
    ("kaldi-mfcc", {"window_ms": 8, "hop_ms": 20, "bands": 13, "edges": "pad"}),
    ("kaldi-fbank", {"cmn": "running", "deltas": 2, "delta_mode": "centered"}),
    ("whisper", {"bands": 128, "window_ms": 20}),
    ("jrasta-plp", {"band_rasta_pole": 0.98, "band_rasta_j": 1e-4, "noise_removal": True}),
    ("pncc", {"cmn": "running", "deltas": 2, "delta_mode": "centered", "edges": "pad"}),
    ("qss-mfcc", {"qss_max_ms": 80, "qss_threshold": 20, "hop_ms": 7.5, "noise_removal": True}),
    ("pfl2", {"pfl_alpha": 0.95, "pfl_beta": 0.5, "lifter_type": "bandpass", "energy": True}),
    ("acw", {"cepstra": 3, "lifter_type": "isd", "lifter_deviations": "0.1,2"}),
    ("kaldi-mfcc", {"detector": "learned", "hop_ms": 7.5, "pause_ms": 200, "min_speech_ms": 90}),
    ("osalpc1", {"detector": "learned", "speech_threshold": 0.8}),
    ("whisper", {"dereverb": "wpe", "edges": "reflect-pad"}),
    ("plp", {"dereverb": "wpe", "window_ms": 64, "hop_ms": 16}),
    ("kaldi-mfcc", {"edges": "symmetric", "window_ms": 8, "hop_ms": 20, "bands": 13}),
    ("neural", {"stack_frames": 3, "stack_stride": 4, "stack_before": 2}),
    ("robust", {"max_speech_ms": 700, "delta_mode": "centered"}),
    ("voice", {"echo": "cancel", "denoise": "learned", "talkers": "nearest"}),
    ("osalpc1", {"denoise": "learned"}),
    ("lsmywe", {"lp_order": 40, "cepstra": 128}),
]
CASES = [*((preset, {}) for preset in PRESETS), *OPTIONS]
RATES = (8000, 16000, 44100)


def case_name(value):
    return ",".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else None


every_case = pytest.mark.parametrize(("preset", "options"), CASES, ids=case_name)
every_rate = pytest.mark.parametrize("rate", RATES)


@pytest.fixture(scope="module")
def audio(speech):
    """A sentence and the pause after it, at each rate."""
    return {rate: resample_poly(speech[:64000] / 32768, rate // 100, 160) for rate in RATES}


def run(front_end, chunks, flush=True):
    """Every row with its marks, and the events."""
    parts = [front_end.push(chunk) for chunk in chunks] + ([front_end.flush()] if flush else [])
    starts = np.cumsum([parts[0].start] + [len(part) for part in parts[:-1]])
    assert [part.start for part in parts] == starts.tolist()
    rows = np.concatenate(
        [np.column_stack([p.features, p.marks, p.speech_probability]) for p in parts]
    )
    return rows, [event for part in parts for event in part.events]


def random_chunks(samples, seed):
    sizes = np.random.default_rng(seed).choice([0, 1, 7, 160, 161, 441, 2560], len(samples) // 100)
    return np.split(samples, np.cumsum(sizes))


@every_case
@every_rate
def test_chunking_is_invisible(preset, options, rate, audio):
    samples = audio[rate]
    one_by_one = [*samples[: rate // 8, None], samples[:0], samples[rate // 8 :]]
    whole = run(FrontEnd(preset, rate, **options), [samples])
    assert len(whole[0]) * FrontEnd(preset, **options).config.stack_stride >= 190
    for chunks in (one_by_one, random_chunks(samples, rate)):
        rows, events = run(FrontEnd(preset, rate, **options), chunks)
        assert rows.tobytes() == whole[0].tobytes()
        assert events == whole[1]


@every_case
@every_rate
def test_frames_leave_on_time_and_never_change(preset, options, rate, audio):
    samples = audio[rate][: 2 * rate]
    front_end = FrontEnd(preset, rate, **options)
    early, _ = run(front_end, [samples], flush=False)
    burst = np.random.default_rng(0).uniform(-1, 1, rate)
    longer, _ = run(FrontEnd(preset, rate, **options), [np.concatenate([samples, burst])])
    assert early.tobytes() == longer[: len(early)].tobytes()

    config = front_end.config
    heard_ms = 2000 - (5 if rate != config.analysis_rate else 0)
    if options.keys() & {"echo", "denoise"}:  # 30 ms, at 16 kHz, with a resampler to either side
        heard_ms = 2000 - 30 - 5 * (rate != 16000) - 5 * (config.analysis_rate != 16000)
    whole_windows = int((heard_ms - config.window_ms) // config.hop_ms) + 1
    assert len(early) >= whole_windows // config.stack_stride - front_end.lookahead_frames


@every_case
def test_memory_does_not_grow(preset, options, speech):
    """Kernels cannot allocate, and whatever Python or NumPy keeps is counted here."""
    front_end = FrontEnd(preset, **options)

    def listen():
        for chunk in speech[:48000].reshape(-1, 160):
            front_end.push(chunk)
        front_end.flush()

    listen()
    tracemalloc.start()
    try:
        listen()
        young = tracemalloc.get_traced_memory()[0]
        listen()
        listen()
        assert tracemalloc.get_traced_memory()[0] - young < 1500  # in 600 pushes
    finally:
        tracemalloc.stop()


@every_case
@every_rate
def test_hostile_signals_give_finite_features(preset, options, rate, audio):
    time = np.arange(rate // 2) / rate
    tone = np.sin(2 * np.pi * 1000 * time)
    signals = [0 * time, 0 * time + 0.5, np.sign(tone), tone, 1e-30 * tone, (time == 0.25) * 1.0]
    for chunks in (*([signal] for signal in signals), [*signals, audio[rate][:rate]]):
        rows, _ = run(FrontEnd(preset, rate, **options), chunks)
        assert len(rows) * FrontEnd(preset, **options).config.stack_stride > 20
        assert np.isfinite(rows).all()


@every_case
def test_muted_input_does_not_drag_the_adaptation(preset, options, speech):
    """Speech after half a minute of silence comes out as it does after 1.2 s."""
    results = []
    for seconds in (1.2, 30):
        # PocketSphinx's noise removal does adapt to silence, and dither is fresh in every frame.
        front_end = FrontEnd(preset, **{**options, "track_silence": False, "dither": 0})
        front_end.push(speech[:64000])
        front_end.push(np.zeros(round(seconds * 16000), np.int16))
        front_end.flush()
        results.append(run(front_end, [speech[64000:112000]])[0])
    np.testing.assert_allclose(*results, atol=1e-4)


CONTINUE = """
import json, sys, numpy as np
from streamfe import FrontEnd
given, results = np.load(sys.argv[1]), {}
for i, (preset, options, rate, cut) in enumerate(json.load(sys.stdin)):
    front_end = FrontEnd(preset, rate, **options)
    front_end.restore(given[f"state{i}"].tobytes())
    parts = front_end.push(given[f"audio{rate}"][cut:]), front_end.flush()
    results[f"rows{i}"] = np.concatenate(
        [np.column_stack([p.features, p.marks, p.speech_probability]) for p in parts]
    )
    results[f"start{i}"] = parts[0].start
np.savez(sys.argv[2], **results)
"""


def test_a_snapshot_continues_in_another_process(audio, tmp_path):
    random = np.random.default_rng(0)
    jobs = [
        (preset, options, rate, int(cut))
        for preset, options in CASES
        for rate in RATES
        for cut in (random.integers(rate // 30), random.integers(len(audio[rate])))
    ]
    given, expected = {f"audio{rate}": audio[rate] for rate in RATES}, []
    for i, (preset, options, rate, cut) in enumerate(jobs):
        front_end = FrontEnd(preset, rate, **options)
        start = len(front_end.push(audio[rate][:cut]))
        given[f"state{i}"] = np.frombuffer(front_end.snapshot(), np.uint8)
        expected.append((start, run(front_end, [audio[rate][cut:]])[0]))
    np.savez(tmp_path / "in.npz", **given)
    command = [sys.executable, "-c", CONTINUE, tmp_path / "in.npz", tmp_path / "out.npz"]
    subprocess.run(command, input=json.dumps(jobs), text=True, check=True)
    results = np.load(tmp_path / "out.npz")
    for i, (start, rows) in enumerate(expected):
        assert results[f"start{i}"] == start, jobs[i]
        assert results[f"rows{i}"].tobytes() == rows.tobytes(), jobs[i]
