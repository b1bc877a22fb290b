"""Two ways in which a microphone that seems to work gives silence."""

import logging
import sys

import numpy as np
from numpy.typing import NDArray

from streamfe.audio.channels import CHANNELS_CANCEL, CancellationWatch

_log = logging.getLogger("streamfe.microphone")

_ZEROS_S = 2.0  # a working microphone is never exactly silent for so long
_PERMISSION_ADVICE = {
    "darwin": "macOS may be denying access: allow your terminal under System Settings > "
    "Privacy & Security > Microphone, and start it again",
    "win32": "Windows may be denying access: allow desktop apps under Settings > "
    "Privacy & security > Microphone",
}


class SilenceWatch:
    """A device without permission gives zeros, and so does the mean of opposite channels."""

    def __init__(self, name: str, sample_rate: int, *, mixes: bool) -> None:
        self._name, self._sample_rate, self._mixes = name, sample_rate, mixes
        self._cancellation = CancellationWatch()
        self._opening_zeros: int | None = 0  # None after the first sound, or the warning

    def hear(self, samples: NDArray[np.float32]) -> None:
        """Take (samples, channels), and warn once of each."""
        if self._mixes and samples.shape[1] > 1 and self._cancellation.finds_it_in(samples):
            _log.warning("On the microphone %r, %s.", self._name, CHANNELS_CANCEL)
        if self._opening_zeros is None:
            return
        self._opening_zeros += len(samples)
        if samples.any():
            self._opening_zeros = None
        elif self._opening_zeros >= _ZEROS_S * self._sample_rate:
            self._opening_zeros = None
            advice = _PERMISSION_ADVICE.get(sys.platform, "check the sound settings")
            _log.warning(
                "The microphone %r gives only zeros. If it is not muted, %s.", self._name, advice
            )
