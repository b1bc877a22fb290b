"""One PortAudio stream, in the first format that its device accepts."""

import threading
from collections.abc import Iterable
from typing import Any

from streamfe.audio.pcm import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from streamfe_clients.microphone.devices import Device, MicrophoneError, join_com, load_portaudio
from streamfe_clients.microphone.ring import RING_S, Ring

_DEVICE_BUFFER_S = 0.1  # covers a callback that has to wait for the interpreter
_CLOSE_S = 3.0


class Capture:
    """From `start` on, PortAudio's callback copies the device's audio into `ring`."""

    def __init__(self, device: Device, rates: Iterable[int], fewest_channels: int) -> None:
        portaudio = load_portaudio()
        self._name = device.name
        usable_rates = [r for r in dict.fromkeys(rates) if MIN_SAMPLE_RATE <= r <= MAX_SAMPLE_RATE]
        counts = {max(fewest_channels, n) for n in (1, min(2, device.channels), device.channels)}
        for rate in usable_rates:
            for channels in sorted(counts):
                ring = Ring(round(RING_S * rate), channels)
                form = {"device": device.index, "samplerate": rate, "channels": channels}
                try:
                    portaudio.check_input_settings(**form)  # refuses without ALSA's chatter
                    self._stream: Any = portaudio.InputStream(
                        **form, dtype="float32", latency=_DEVICE_BUFFER_S, callback=ring.write
                    )
                except portaudio.PortAudioError as error:
                    reason = error.args[0]
                else:
                    self.ring, self.sample_rate = ring, rate
                    return
        raise MicrophoneError(
            f"cannot open the microphone {device.name!r} ({reason}): another program may hold it, "
            "or this one may lack the permission to record"
        )

    def start(self) -> None:
        if self._stream is None:
            return
        join_com()
        try:
            self._stream.start()
        except load_portaudio().PortAudioError as error:
            raise MicrophoneError(f"cannot record from {self._name!r} ({error.args[0]})") from None

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            # PortAudio's thread can deadlock inside ALSA as a device vanishes, and closing
            # waits for that thread. Such a stream is left behind.
            closing = threading.Thread(
                target=_close, args=[stream], name="close microphone", daemon=True
            )
            closing.start()
            closing.join(_CLOSE_S)


def _close(stream: Any) -> None:
    join_com()
    stream.close()
