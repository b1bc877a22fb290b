"""The mel presets against the programs that they are named after."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfe import extract
from streamfe_clients.recognizers.whisper import clamp

LENGTHS = (0, 1, 399, 400, 409, 410, 559, 560, 570, 1760, 10160)


def kaldi(samples, preset):
    knf = pytest.importorskip("kaldi_native_fbank")
    options = knf.MfccOptions() if preset == "kaldi-mfcc" else knf.FbankOptions()
    options.frame_opts.dither = 0
    if preset == "kaldi-fbank":
        options.mel_opts.num_bins = 80
    peer = (knf.OnlineMfcc if preset == "kaldi-mfcc" else knf.OnlineFbank)(options)
    peer.accept_waveform(16000, samples.astype(float).tolist())
    peer.input_finished()
    return np.array([peer.get_frame(i) for i in range(peer.num_frames_ready)])


def sphinx(samples, folder):
    pocketsphinx = pytest.importorskip("pocketsphinx")
    decoder = pocketsphinx.Decoder(lm=None, dict=None, mfclogdir=str(folder), loglevel="FATAL")
    decoder.add_word("a", "AH")
    decoder.add_jsgf_string("a", "#JSGF V1.0; grammar a; public <a> = a;")
    decoder.activate_search("a")
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()
    del decoder
    return np.fromfile(max(folder.glob("*.mfc")), ">f4")[1:].reshape(-1, 13)


@pytest.fixture(scope="module")
def recordings(real_speech):
    """Those, and some of the corpus if it is there."""
    corpus = Path(os.environ.get("STREAMFE_CORPUS") or os.devnull)
    paths = (
        sorted(corpus.glob("an4/dev/*/*"))[::30] + sorted(corpus.glob("librispeech/dev/*/*"))[::8]
    )
    return real_speech + [soundfile.read(path, dtype="int16")[0] for path in paths]


def assert_matches(ours, theirs, tolerance=2e-3):
    assert len(ours) == len(theirs)
    np.testing.assert_allclose(ours, theirs.reshape(ours.shape), atol=tolerance, rtol=0)


@pytest.mark.parametrize("preset", ["kaldi-mfcc", "kaldi-fbank"])
def test_kaldi_presets_match_on_real_speech(preset, recordings):
    for samples in recordings:
        assert_matches(extract(samples, 16000, preset), kaldi(samples, preset))


@pytest.mark.parametrize("preset", ["kaldi-mfcc", "kaldi-fbank"])
def test_kaldi_presets_match_at_every_length_and_on_silence(preset, speech):
    for samples in (*(speech[9000 : 9000 + n] for n in LENGTHS), np.zeros(800, np.int16)):
        assert_matches(extract(samples, 16000, preset), kaldi(samples, preset))


def test_sphinx_matches_on_real_speech(recordings, tmp_path):
    for samples in recordings:
        assert_matches(extract(samples, 16000, "sphinx"), sphinx(samples, tmp_path))


def test_sphinx_matches_at_every_length_and_through_silence(speech, tmp_path):
    gapped = np.concatenate([speech[:20000], np.zeros(16000, np.int16), speech[20000:40000]])
    for samples in (*(speech[9000 : 9000 + n] for n in LENGTHS[1:]), gapped):
        assert_matches(extract(samples, 16000, "sphinx"), sphinx(samples, tmp_path))
    assert len(extract(speech[:0], 16000, "sphinx")) == 0


@pytest.mark.parametrize("bands", [80, 128])
@pytest.mark.parametrize("length", [201, 320, 1759, 48000, 320000])
def test_whisper_with_the_clamp_matches_transformers(bands, length, speech):
    transformers = pytest.importorskip("transformers")
    samples = speech[:length] / np.float32(32768)
    peer = transformers.WhisperFeatureExtractor(feature_size=bands)
    theirs = peer(samples, sampling_rate=16000, padding="longest").input_features[0].T
    ours = extract(samples, 16000, "whisper", bands=bands)
    assert_matches(clamp(ours), theirs, 1e-3)
