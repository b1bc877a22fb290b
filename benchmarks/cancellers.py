"""Our echo canceller and its peers, each from float samples at 16 kHz to the same."""

import ctypes

import numpy as np
from livekit import rtc

from streamfe import FrontEnd
from streamfe.frames import joined

RATE, HOP = 16000, 160
_SPEEX_SET_RATE, _SPEEX_SET_ECHO_STATE, _SPEEX_TAIL = 24, 24, 4096


def ours(microphone, reference=None, **options):
    """The frames, with the audio."""
    front_end = FrontEnd("voice", **options)
    return joined([front_end.push(microphone, reference), front_end.flush()])


def hops_of(samples):
    padded = np.pad(samples, (0, -len(samples) % HOP))
    return np.rint(padded * 32768).clip(-32768, 32767).astype(np.int16).reshape(-1, HOP)


class Aec3:
    """WebRTC's canceller, one hop of int16 at a time."""

    def __init__(self):
        self.module = rtc.AudioProcessingModule(echo_cancellation=True)

    def __call__(self, heard, played):
        heard, played = (rtc.AudioFrame(bytearray(x), RATE, 1, HOP) for x in (heard, played))
        self.module.process_reverse_stream(played)
        self.module.set_stream_delay_ms(0)
        self.module.process_stream(heard)
        return np.frombuffer(heard.data, np.int16)


def aec3(microphone, reference):
    cleaned = np.concatenate(list(map(Aec3(), hops_of(microphone), hops_of(reference))))
    return cleaned[: len(microphone)] / np.float32(32768)


def speex(microphone, reference):
    """With its suppressor. Its filter is long enough for these devices' delays."""
    library = ctypes.CDLL("libspeexdsp.so.1")
    for make in (library.speex_echo_state_init, library.speex_preprocess_state_init):
        make.restype = ctypes.c_void_p
    echo = ctypes.c_void_p(library.speex_echo_state_init(HOP, _SPEEX_TAIL))
    suppressor = ctypes.c_void_p(library.speex_preprocess_state_init(HOP, RATE))
    library.speex_echo_ctl(echo, _SPEEX_SET_RATE, ctypes.byref(ctypes.c_int(RATE)))
    library.speex_preprocess_ctl(suppressor, _SPEEX_SET_ECHO_STATE, echo)
    cleaned = hops_of(microphone)
    for heard, played, out in zip(hops_of(microphone), hops_of(reference), cleaned, strict=True):
        library.speex_echo_cancellation(echo, heard.ctypes, played.ctypes, out.ctypes)
        library.speex_preprocess_run(suppressor, out.ctypes)
    library.speex_preprocess_state_destroy(suppressor)
    library.speex_echo_state_destroy(echo)
    return cleaned.ravel()[: len(microphone)] / np.float32(32768)
