"""The `trace` message: what a monitor shows beyond the frames. docs/monitor.md describes it."""

import base64
import time

import numpy as np
from numpy.typing import ArrayLike

from streamfe import Config, FrontEnd
from streamfe.engine.lanes import DB
from streamfe.features.banks import Table
from streamfe.frames import Frames
from streamfe.protocol import encode_text
from streamfe.quality import Advice
from streamfe_server.core.checkup import Checkup
from streamfe_server.core.spectra import spectra

_VERSION = 1
_LIMIT_DB = 300
_LOUDNESS_S = 2.5
_UNMEASURED = Advice("plain", "Not checked.", "The server was started with --check-audio none.")


class Tracer:
    """Makes one stream's trace messages."""

    def __init__(self, config: Config) -> None:
        self._view = spectra(config)
        self._memory = _LOUDNESS_S * config.frame_rate
        self._shift_db = self._weight = 0.0

    def message(self, front_end: FrontEnd, frames: Frames, checkup: Checkup | None = None) -> str:
        """For frames that a front end built with `trace=True` has just returned."""
        heard, delivered = self._view.heard(frames), self._view.delivered(frames)
        self._match_loudness(frames, heard, delivered)
        return encode_text(
            "trace",
            version=_VERSION,
            time=time.time(),
            start=frames.start,
            bands_hz=self._view.bands_hz,
            heard=_encode(heard),
            delivered=_encode(delivered),
            shift_db=round(self._shift_db, 1),
            floor=_encode(frames.floor_db),
            muted=np.flatnonzero(frames.muted).tolist(),
            distortions={name: round(value, 3) for name, value in front_end.distortions.items()},
            advice=(checkup.advice if checkup else _UNMEASURED)._asdict(),
            speech_snr_db=checkup.now.snr_db if checkup else None,
        )

    def _match_loudness(self, frames: Frames, heard: Table, delivered: Table) -> None:
        """CMN and RASTA remove the overall level, so the rebuilt spectrum has none.

        One slowly moving number, the same for every band, makes its speech as loud as the speech
        that was heard. Pauses count only until there has been speech.
        """
        strong = frames.speech & (frames.level_db > frames.floor_db + 6)
        weights = np.where(strong, 1, 1e-3) * ~frames.muted
        if total := float(weights.sum()):
            ours, theirs = (DB * np.logaddexp.reduce(x / DB, axis=1) for x in (heard, delivered))
            self._weight = min(self._weight + total, max(self._memory, total))
            self._shift_db += float(weights @ (ours - theirs - self._shift_db)) / self._weight


def _encode(decibels: ArrayLike) -> str:
    tenths = np.rint(10 * np.clip(decibels, -_LIMIT_DB, _LIMIT_DB))
    return base64.b64encode(tenths.astype("<i2").tobytes()).decode()
