"""Live audio from an input device, through PortAudio.

PortAudio's callback only copies into a ring buffer. The thread that iterates over `blocks` does
the rest: it mixes down, reports what was lost, and watches for a device that has gone quiet,
which is all that PortAudio shows of one that was unplugged.
"""

import logging
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.channels import CHANNELS_CANCEL, CancellationWatch
from streamfe.audio.pcm import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from streamfe.errors import StreamfeError
from streamfe_clients.devices import Device as Device
from streamfe_clients.devices import MicrophoneError as MicrophoneError
from streamfe_clients.devices import choose_device, identity, join_com, load_portaudio
from streamfe_clients.devices import input_devices as input_devices

if TYPE_CHECKING:
    from streamfe.frames import Frames
    from streamfe.frontend import FrontEnd
    from streamfe_server.source import Block as AnyBlock

_log = logging.getLogger("streamfe.microphone")

_RING_S = 10.0
_DEVICE_BUFFER_S = 0.1  # covers a callback that has to wait for the interpreter
_POLL_S = 0.01
_STARTUP_S = 5.0  # sound servers and wireless headsets take seconds over their first block
_WATCHDOG_S = 2.0
_RETRY_S = 1.0
_CLOSE_S = 3.0
_ZEROS_S = 2.0  # a working microphone is never exactly silent for so long

_Cause = Literal["overflow", "overrun", "unplugged"]
_ADVICE = {
    "overflow": "The audio device overflowed and audio was lost: this computer is too busy. "
    "Close other programs.",
    "overrun": f"Processing fell {_RING_S:g} s behind the microphone and audio was lost. "
    "Choose a lighter preset, or a faster place for the output.",
}
_PERMISSION_ADVICE = {
    "darwin": "macOS may be denying access: allow your terminal under System Settings > "
    "Privacy & Security > Microphone, and start it again",
    "win32": "Windows may be denying access: allow desktop apps under Settings > "
    "Privacy & security > Microphone",
}


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive mono samples. A block that only brings news of the device has none."""

    samples: NDArray[np.float32]
    lost: bool = False  # audio was lost just before these samples
    state: Literal["lost", "back"] | None = None  # the device went away, or has returned
    message: str = ""  # either of those in plain words


def frames_of(blocks: Iterable["AnyBlock"], front_end: "FrontEnd") -> Iterator["Frames"]:
    """Runs a front end over blocks: it marks each loss, pushes the samples and flushes at the end.

    There is one `Frames` for each block, and one more from the flush. If the audio ends in an
    error, the flush still comes before it, since what was said cannot be had again.
    """
    try:
        for block in blocks:
            if block.lost:
                front_end.mark_gap()
            yield front_end.push(block.samples)
    except StreamfeError:
        yield front_end.flush()
        raise
    yield front_end.flush()


class Microphone:
    """An open input device. Capture starts with `blocks`, so build the front end before that.

    `device` is an index or part of a name. A device that refuses `sample_rate` runs at its own:
    the attribute `sample_rate` has the rate in use. `losses` counts the losses of audio by cause:
    "overflow" (in the device), "overrun" (the reader fell behind) and "unplugged".
    `channel` picks one of the device's channels, counting from 0, in place of their mean.
    """

    def __init__(
        self, device: int | str | None = None, sample_rate: int = 16000, channel: int | None = None
    ) -> None:
        self._device = choose_device(input_devices(), device)
        if channel is not None and not 0 <= channel < self._device.channels:
            raise MicrophoneError(
                f"the microphone {self._device.name!r} has no channel {channel}: "
                f"it has {self._device.channels}, counted from 0"
            )
        self._channel = channel
        self._cancellation = CancellationWatch()
        self._opening_zeros: int | None = 0  # None after the first sound, or the warning
        self._stream: Any = None
        self._stopped = False
        self._advised: set[_Cause] = set()
        self.name = self._device.name
        self.losses: Counter[_Cause] = Counter()
        self._open(self._device, [sample_rate, self._device.sample_rate, 48000, 44100])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def blocks(self, duration: float | None = None) -> Iterator[Block]:
        """Audio as it arrives, until `stop`, or until there has been `duration` seconds of it.

        An unplugged device is waited for, though never beyond the end of `duration`.
        """
        wanted = np.inf if duration is None else np.rint(duration * self.sample_rate)
        cause: _Cause | None = None
        self._start()
        while wanted > 0:
            stopped = self._stopped  # read first, so that what came before `stop` is delivered
            samples, loss = self._ring.read(wanted)
            cause = cause or loss
            if len(samples):
                wanted -= len(samples)
                self._warn_of_silence(samples)
                yield self._block(self._mono(samples), cause)
                cause = None
                self._silent_after = time.monotonic() + _WATCHDOG_S
                if stopped:
                    self._close_stream()
            elif stopped:
                break
            elif time.monotonic() < self._silent_after:
                time.sleep(_POLL_S)
            else:
                if cause != "unplugged":
                    cause = "unplugged"
                    give_up = time.monotonic() + wanted / self.sample_rate
                    yield self._gone()
                if not self._reopen(give_up):
                    break
        self.close()

    def stop(self) -> None:
        """End `blocks`. Safe from any thread, and from a signal handler."""
        self._stopped = True

    def close(self) -> None:
        """Release the device."""
        self.stop()
        self._close_stream()

    def _open(self, device: Device, rates: list[int]) -> None:
        portaudio = load_portaudio()
        usable_rates = [r for r in dict.fromkeys(rates) if MIN_SAMPLE_RATE <= r <= MAX_SAMPLE_RATE]
        # Asked for one channel, a sound server mixes them all, so a choice needs two at least.
        fewest = 1 if self._channel is None else max(self._channel + 1, min(2, device.channels))
        counts = sorted(
            {fewest, max(fewest, min(2, device.channels)), max(fewest, device.channels)}
        )
        for rate in usable_rates:
            for channels in counts:
                ring = _Ring(round(_RING_S * rate), channels)
                form = {"device": device.index, "samplerate": rate, "channels": channels}
                try:
                    portaudio.check_input_settings(**form)  # refuses without ALSA's chatter
                    self._stream = portaudio.InputStream(
                        **form, dtype="float32", latency=_DEVICE_BUFFER_S, callback=ring.write
                    )
                except portaudio.PortAudioError as error:
                    reason = error.args[0]
                else:
                    self._ring, self.sample_rate = ring, rate
                    return
        raise MicrophoneError(
            f"cannot open the microphone {device.name!r} ({reason}): another program may hold it, "
            "or this one may lack the permission to record"
        )

    def _start(self) -> None:
        if self._stream is None:
            return
        join_com()
        try:
            self._stream.start()
        except load_portaudio().PortAudioError as error:
            raise MicrophoneError(f"cannot record from {self.name!r} ({error.args[0]})") from None
        self._silent_after = time.monotonic() + _STARTUP_S

    def _close_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            # PortAudio's thread can deadlock inside ALSA as a device vanishes, and closing
            # waits for that thread. Such a stream is left behind.
            closing = threading.Thread(
                target=_close, args=[stream], name="close microphone", daemon=True
            )
            closing.start()
            closing.join(_CLOSE_S)

    def _reopen(self, give_up: float) -> bool:
        """Wait for a device of the same name. Its index may differ; its rate must not."""
        portaudio = load_portaudio()
        while not self._stopped and time.monotonic() < give_up:
            self._close_stream()
            try:
                # PortAudio lists devices only as it starts, and has no other way to refresh.
                if portaudio._initialized:
                    portaudio._terminate()
                portaudio._initialize()
                for device in input_devices():
                    if identity(device) == identity(self._device):
                        self._open(device, [self.sample_rate])
                        self._start()
                        return True
            except (MicrophoneError, portaudio.PortAudioError) as error:
                _log.debug("not back yet: %s", error)
            retry = min(time.monotonic() + _RETRY_S, give_up)
            while not self._stopped and time.monotonic() < retry:
                time.sleep(_POLL_S)
        return False

    def _warn_of_silence(self, samples: NDArray[np.float32]) -> None:
        """A device without permission gives zeros, and so does the mean of opposite channels."""
        is_mixed = self._channel is None and samples.shape[1] > 1
        if is_mixed and self._cancellation.finds_it_in(samples):
            _log.warning("On the microphone %r, %s.", self.name, CHANNELS_CANCEL)
        if self._opening_zeros is None:
            return
        self._opening_zeros += len(samples)
        if samples.any():
            self._opening_zeros = None
        elif self._opening_zeros >= _ZEROS_S * self.sample_rate:
            self._opening_zeros = None
            advice = _PERMISSION_ADVICE.get(sys.platform, "check the sound settings")
            _log.warning(
                "The microphone %r gives only zeros. If it is not muted, %s.", self.name, advice
            )

    def _mono(self, samples: NDArray[np.float32]) -> NDArray[np.float32]:
        if self._channel is not None:
            return np.ascontiguousarray(samples[:, self._channel])
        mono: NDArray[np.float32] = samples.mean(axis=1, dtype=np.float32)
        return mono

    def _gone(self) -> Block:
        self.losses["unplugged"] += 1
        message = f"The microphone {self.name!r} has stopped. Plug it in again to carry on."
        _log.warning(message)
        return Block(np.empty(0, np.float32), state="lost", message=message)

    def _block(self, samples: NDArray[np.float32], cause: _Cause | None) -> Block:
        if cause is None:
            return Block(samples)
        if cause == "unplugged":
            message = f"The microphone {self.name!r} is back."
            _log.warning(message)
            return Block(samples, lost=True, state="back", message=message)
        self.losses[cause] += 1
        if cause not in self._advised:  # a busy computer overflows many times a second
            self._advised.add(cause)
            _log.warning(_ADVICE[cause])
        return Block(samples, lost=True, message=_ADVICE[cause])


class _Ring:
    """A buffer for one writer and one reader. It needs no lock, as each changes its own count."""

    def __init__(self, size: int, channels: int) -> None:
        self._samples = np.empty((size, channels), np.float32)
        self._written = 0
        self._read = 0
        self._overran = False
        self._breaks: deque[tuple[int, _Cause]] = deque()  # where audio is missing, and why

    def write(self, samples: NDArray[np.float32], count: int, _time: object, status: Any) -> None:
        """PortAudio's callback."""
        size = len(self._samples)
        if self._written + count - self._read > size:
            self._overran = True
            return
        if self._overran or status.input_overflow:
            self._breaks.append((self._written, "overrun" if self._overran else "overflow"))
            self._overran = False
        start = self._written % size
        head = min(count, size - start)
        self._samples[start : start + head] = samples[:head]
        self._samples[: count - head] = samples[head:]
        self._written += count

    def read(self, most: float) -> tuple[NDArray[np.float32], _Cause | None]:
        """The next unbroken run of samples, and the cause of any loss just before it."""
        end, cause = self._written, None
        while self._breaks and self._breaks[0][0] == self._read:
            cause = self._breaks.popleft()[1]
        if self._breaks:
            end = min(end, self._breaks[0][0])
        start = self._read % len(self._samples)
        run = self._samples[start : start + int(min(end - self._read, most))].copy()
        self._read += len(run)
        return run, cause


def _close(stream: Any) -> None:
    join_com()
    stream.close()
