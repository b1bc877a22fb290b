"""A microphone as a run of blocks, which goes on when audio is lost or the device is unplugged.

PortAudio's callback only copies into a ring buffer. The thread that iterates over `blocks` does
the rest: it mixes down, reports what was lost, and watches for a device that has gone quiet,
which is all that PortAudio shows of one that was unplugged.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.channels import Selection
from streamfe_clients.microphone.capture import Capture
from streamfe_clients.microphone.devices import (
    MicrophoneError,
    choose_device,
    find_again,
    input_devices,
)
from streamfe_clients.microphone.ring import RING_S, Cause
from streamfe_clients.microphone.silence import SilenceWatch
from streamfe_clients.reading import Block, as_block

_log = logging.getLogger("streamfe.microphone")

_POLL_S = 0.01
_STARTUP_S = 5.0  # sound servers and wireless headsets take seconds over their first block
_WATCHDOG_S = 2.0
_RETRY_S = 1.0

_ADVICE = {
    "overflow": "The audio device overflowed and audio was lost: this computer is too busy. "
    "Close other programs.",
    "overrun": f"Processing fell {RING_S:g} s behind the microphone and audio was lost. "
    "Choose a lighter preset, or a faster place for the output.",
}


class Microphone:
    """An open input device. Capture starts with `blocks`, so build the front end before that.

    `device` is an index or part of a name. A device that refuses `sample_rate` runs at its own:
    the attribute `sample_rate` has the rate in use. `losses` counts the losses of audio by cause:
    "overflow" (in the device), "overrun" (the reader fell behind) and "unplugged".
    `channel` picks one of the device's channels, counting from 0, in place of their mean.
    `reference_channel` is one that carries what the loudspeaker plays: it goes to each block's
    `reference`, and stays out of the mean.
    """

    def __init__(
        self,
        device: int | str | None = None,
        sample_rate: int = 16000,
        channel: int | None = None,
        reference_channel: int | None = None,
    ) -> None:
        self._device = found = choose_device(input_devices(), device)
        self._selection = Selection(channel, reference_channel)
        if problem := self._selection.problem(found.channels):
            raise MicrophoneError(f"the microphone {found.name!r} {problem}")
        chosen = [number for number in (channel, reference_channel) if number is not None]
        # Asked for one channel, a sound server mixes them all, so a choice needs two at least.
        self._channels = max(max(chosen) + 1, min(2, found.channels)) if chosen else 1
        rates = [sample_rate, found.sample_rate, 48000, 44100]
        self._capture = Capture(found, rates, self._channels)
        self.name = found.name
        self.sample_rate = self._capture.sample_rate
        self.has_reference = reference_channel is not None
        self.losses: Counter[Cause] = Counter()
        self._mixes = not chosen
        self._silence = SilenceWatch(self.name, self.sample_rate, mixes=self._mixes)
        self._stopped = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def blocks(self, duration: float | None = None) -> Iterator[Block]:
        """Audio as it arrives, until `stop`, or until there has been `duration` seconds of it.

        An unplugged device is waited for, though never beyond the end of `duration`.
        """
        wanted = np.inf if duration is None else np.rint(duration * self.sample_rate)
        cause: Cause | None = None
        self._start()
        while wanted > 0:
            stopped = self._stopped  # read first, so that what came before `stop` is delivered
            samples, loss = self._capture.ring.read(wanted)
            cause = cause or loss
            if len(samples):
                wanted -= len(samples)
                self._silence.hear(samples)
                yield self._after(cause, self._block(samples))
                cause = None
                self._silent_after = time.monotonic() + _WATCHDOG_S
                if stopped:
                    self._capture.close()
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
        self._capture.close()

    def _start(self) -> None:
        self._capture.start()
        self._silent_after = time.monotonic() + _STARTUP_S

    def _reopen(self, give_up: float) -> bool:
        """Wait for a device of the same name. Its index may differ; its rate must not."""
        while not self._stopped and time.monotonic() < give_up:
            self._capture.close()
            try:
                self._capture = Capture(
                    find_again(self._device), [self.sample_rate], self._channels
                )
                self._start()
                return True
            except MicrophoneError as error:
                _log.debug("not back yet: %s", error)
            retry = min(time.monotonic() + _RETRY_S, give_up)
            while not self._stopped and time.monotonic() < retry:
                time.sleep(_POLL_S)
        return False

    def _block(self, samples: NDArray[np.float32]) -> Block:
        if self._mixes:
            return Block(samples.mean(axis=1, dtype=np.float32))
        picked = self._selection.pick(samples)
        return as_block(picked if self.has_reference else picked.flatten(), self.has_reference)

    def _gone(self) -> Block:
        self.losses["unplugged"] += 1
        message = f"The microphone {self.name!r} has stopped. Plug it in again to carry on."
        _log.warning(message)
        nothing = self._block(np.empty((0, self._channels), np.float32))
        return replace(nothing, state="lost", message=message)

    def _after(self, cause: Cause | None, block: Block) -> Block:
        """The block, with word of any loss just before it."""
        if cause is None:
            return block
        if cause == "unplugged":
            message = f"The microphone {self.name!r} is back."
            _log.warning(message)
            return replace(block, lost=True, state="back", message=message)
        self.losses[cause] += 1
        if self.losses[cause] == 1:  # a busy computer overflows many times a second
            _log.warning(_ADVICE[cause])
        return replace(block, lost=True, message=_ADVICE[cause])
