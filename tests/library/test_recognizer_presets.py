"""The presets of today's recognisers, and option sets, against their own extractors."""

import numpy as np
import pytest

from streamfe import FrontEnd, extract
from streamfe_clients.recognizers.whisper import clamp, input_features
from tests.rigs import oracles

# Every length around the edges of the first frames, and of paraformer's rows.
LENGTHS = sorted({n + step for n in range(400, 2500, 80) for step in (-1, 0, 1)} - {399})


def assert_matches(ours, theirs, tolerance=2e-3):
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


def features(samples, preset):
    rows = extract(samples, 16000, preset)
    return clamp(rows) if preset == "whisper-v3" else rows


@pytest.mark.parametrize("preset", oracles.BY_PRESET)
def test_a_preset_matches_its_oracle_on_real_speech(preset, real_speech):
    oracle = oracles.BY_PRESET[preset]()
    gapped = np.concatenate([real_speech[0][:20000], np.zeros(8000, np.int16), real_speech[1]])
    for samples in (*real_speech, gapped):
        assert_matches(features(samples, preset), oracle(samples))


@pytest.mark.parametrize("preset", oracles.BY_PRESET)
def test_a_preset_matches_its_oracle_at_every_length(preset, real_speech):
    oracle = oracles.BY_PRESET[preset]()
    # w2v-BERT's extractor divides by the spread of the frames, which takes a few to be steady.
    for length in (n for n in LENGTHS if n >= 720 or preset != "w2v-bert"):
        samples = real_speech[0][9000 : 9000 + length]
        assert_matches(features(samples, preset), oracle(samples))


@pytest.mark.parametrize("length", [0, 1, 79, 80, 81, 119, 120, 121, 239, 240, 279, 280, 281, 399])
def test_zipformer_mirrors_a_tiny_clip_again_and_again_as_kaldi_does(length, real_speech):
    samples = real_speech[0][9000 : 9000 + length]
    theirs = oracles.kaldi(samples / 32768, bands=80, snip_edges=False, high_freq=-400)
    assert_matches(extract(samples, 16000, "zipformer"), theirs.reshape(-1, 80))


@pytest.mark.parametrize("length", [0, 1, 159, 160, 161, 199, 200, 201, 399, 400, 559, 560])
def test_tiny_clips_have_the_defined_number_of_rows(length, speech):
    whole_windows = max(1 + (length - 400) // 160, 0)
    for preset, rows in {
        "nemo": length // 160,
        "whisper-v3": length // 160,
        "paraformer": -(-whole_windows // 6),
        "w2v-bert": -(-whole_windows // 2),
    }.items():
        result = extract(speech[9000 : 9000 + length], 16000, preset)
        assert len(result) == rows
        assert np.isfinite(result).all()


@pytest.mark.parametrize("bands", [80, 128])
@pytest.mark.parametrize("length", [1, 150, 201, 320, 1759, 1760, 1800, 1801, 47777])
def test_whisper_gets_what_its_extractor_gives_for_a_padded_clip(bands, length, real_speech):
    transformers = pytest.importorskip("transformers")
    samples = real_speech[0][9000 : 9000 + length] / np.float32(32768)
    peer = transformers.WhisperFeatureExtractor(feature_size=bands)
    ours = input_features(extract(samples, 16000, "whisper", bands=bands, edges="reflect-pad"))
    assert_matches(ours, peer(samples, sampling_rate=16000).input_features[0], 5e-4)


def test_nemos_padding_is_not_taken_for_a_muted_microphone(real_speech):
    front_end = FrontEnd("nemo")
    assert not front_end.push(real_speech[0][9000:12000]).muted.any()
    assert not front_end.flush().muted.any()


WHOLE = {"cmn": "utterance", "cmn_muted": True}
OPTION_SETS = {
    "WeSpeaker": ("kaldi-fbank", {"window": "hamming", **WHOLE}, oracles.wespeaker),
    "Speech2Text": ("kaldi-fbank", {"cmn_variance": True, **WHOLE}, oracles.speech2text),
    "Vosk": (
        "kaldi-mfcc",
        {"bands": 40, "cepstra": 40, "high_hz": 7600, "energy": False},
        oracles.kaldi_hires,
    ),
    "ESPnet": ("whisper", {"fft_size": 512, "window_ms": 32, "hop_ms": 8}, oracles.espnet),
    "Parakeet": ("nemo", {"cmn_variance": True, "cmn_unbiased": True, **WHOLE}, oracles.parakeet),
    "Parakeet TDT": (
        "nemo",
        {"bands": 128, "cmn_variance": True, "cmn_unbiased": True, **WHOLE},
        oracles.parakeet_tdt,
    ),
}


@pytest.mark.parametrize("name", OPTION_SETS)
def test_an_option_set_matches_its_recogniser(name, real_speech):
    preset, options, oracle = OPTION_SETS[name]
    for samples in real_speech[:3]:
        assert_matches(extract(samples, 16000, preset, **options), oracle(samples))


@pytest.mark.parametrize("length", [3000, 20000, 32000])
def test_qwen3_asr_and_voxtral_realtime_need_only_the_steps_in_the_docs(length, real_speech):
    samples = real_speech[0][9000 : 9000 + length]
    rows = extract(np.pad(samples, (0, max(8000 - length, 0))), 16000, "whisper-v3")
    assert_matches(np.pad(clamp(rows), ((0, -len(rows) % 100), (0, 0))), oracles.qwen3_asr(samples))
    rows = extract(samples, 16000, "whisper-v3")
    assert_matches((np.maximum(rows, 1.5 - 8) + 4) / 4, oracles.voxtral_realtime(samples))


def test_events_and_marks_count_in_stacked_rows(speech):
    single, stacked = FrontEnd("kaldi-fbank"), FrontEnd("paraformer")
    frames, rows = single.push(speech), stacked.push(speech)
    assert (stacked.frame_rate, stacked.lookahead_frames) == (100 / 6, 1)
    assert [e.frame for e in rows.events] == [-(-e.frame // 6) for e in frames.events]
    np.testing.assert_array_equal(rows.level_db, frames.level_db[::6][: len(rows)])


@pytest.mark.parametrize("frames_before", range(20, 26))
def test_a_loss_in_any_frame_reaches_one_row(frames_before, speech):
    front_end, cut = FrontEnd("paraformer"), 240 + 160 * frames_before
    assert not front_end.push(speech[:cut]).lost.any()
    front_end.mark_gap()
    assert np.flatnonzero(front_end.push(speech[cut:16000]).lost).tolist() == [0]
