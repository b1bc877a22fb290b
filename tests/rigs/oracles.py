"""Other projects' feature extractors. Each takes int16 at 16 kHz, and gives (rows, dim)."""

import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest


def unit(samples):
    return samples / np.float32(32768)


def kaldi(samples, bands, cepstra=None, snip_edges=True, window="povey", high_freq=0):
    knf = pytest.importorskip("kaldi_native_fbank")
    options = knf.MfccOptions() if cepstra else knf.FbankOptions()
    frame, mel = options.frame_opts, options.mel_opts
    frame.dither, frame.snip_edges, frame.window_type = 0, snip_edges, window
    mel.num_bins, mel.high_freq = bands, high_freq
    if cepstra:
        options.num_ceps, options.use_energy = cepstra, False
    peer = (knf.OnlineMfcc if cepstra else knf.OnlineFbank)(options)
    peer.accept_waveform(16000, samples.astype(float).tolist())
    peer.input_finished()
    return np.array([peer.get_frame(i) for i in range(peer.num_frames_ready)])


def _zipformer():
    peer = pytest.importorskip("lhotse").Fbank()
    return lambda samples: peer.extract(unit(samples), 16000)


def _from_transformers(name, **options):
    peer = getattr(pytest.importorskip("transformers"), name)(**options)

    def run(samples, **arguments):
        result = peer(unit(samples), sampling_rate=16000, **arguments)
        return np.asarray(result["input_features"][0])

    return run


def _nemo():
    run = _from_transformers("NemotronAsrStreamingFeatureExtractor")
    return lambda samples: run(samples)[:-1]  # its last row is masked


def _paraformer():
    # The package pins an old NumPy, so it is installed alone, and only this one file is run.
    if (package := find_spec("funasr_onnx")) is None:
        pytest.skip("funasr-onnx is not installed: pip install --no-deps funasr-onnx")
    frontend = runpy.run_path(str(Path(package.origin).parent / "utils" / "frontend.py"))
    peer = frontend["WavFrontend"](lfr_m=7, lfr_n=6, dither=0)
    return lambda samples: peer.lfr_cmvn(peer.fbank(unit(samples))[0])[0]


def _whisper_v3():
    run = _from_transformers("WhisperFeatureExtractor", feature_size=128)
    return lambda samples: run(samples, padding="longest").T


# Each builds its extractor, and returns the function.
BY_PRESET = {
    "zipformer": _zipformer,
    "nemo": _nemo,
    "paraformer": _paraformer,
    "w2v-bert": lambda: _from_transformers("SeamlessM4TFeatureExtractor"),
    "whisper-v3": _whisper_v3,
}


def wespeaker(samples):
    rows = kaldi(samples, 80, window="hamming")
    return rows - rows.mean(axis=0)


def speech2text(samples):
    return _from_transformers("Speech2TextFeatureExtractor")(samples)


def parakeet(samples):
    return _from_transformers("ParakeetFeatureExtractor")(samples)[:-1]


def parakeet_tdt(samples):
    return _from_transformers("ParakeetFeatureExtractor", feature_size=128)(samples)[:-1]


def qwen3_asr(samples):
    return np.asarray(_from_transformers("Qwen3ASRFeatureExtractor")(samples, padding="longest")).T


def voxtral_realtime(samples):
    return np.asarray(_from_transformers("VoxtralRealtimeFeatureExtractor")(samples)).T


def kaldi_hires(samples):
    return kaldi(samples, 40, cepstra=40, high_freq=7600)


def espnet(samples):
    """Its default front end, in base 10 and without its last row."""
    torch, librosa = pytest.importorskip("torch"), pytest.importorskip("librosa")
    audio, window = torch.from_numpy(unit(samples)), torch.hann_window(512)
    power = torch.stft(audio, 512, 128, window=window, return_complex=True).abs().numpy() ** 2
    mel = librosa.filters.mel(sr=16000, n_fft=512, n_mels=80) @ power
    return np.log10(np.maximum(mel, 1e-10)).T[:-1]
