"""The `trace` message: what a monitor shows beyond the frames. docs/monitor.md describes it."""

import base64
import time

import numpy as np
from numpy.typing import ArrayLike

from streamfe import FrontEnd
from streamfe.frames import Frames
from streamfe.protocol import encode_text
from streamfe_server.core.spectra import spectra

_VERSION = 1
_LIMIT_DB = 300


def trace_message(front_end: FrontEnd, frames: Frames) -> str:
    """The message for frames that a front end built with `trace=True` has just returned."""
    view = spectra(front_end.config)
    return encode_text(
        "trace",
        version=_VERSION,
        time=time.time(),
        start=frames.start,
        bands_hz=view.bands_hz,
        heard=_encode(view.heard(frames)),
        delivered=_encode(view.delivered(frames)),
        floor=_encode(frames.floor_db),
        muted=np.flatnonzero(frames.muted).tolist(),
        distortions={name: round(value, 3) for name, value in front_end.distortions.items()},
    )


def _encode(decibels: ArrayLike) -> str:
    tenths = np.rint(10 * np.clip(decibels, -_LIMIT_DB, _LIMIT_DB))
    return base64.b64encode(tenths.astype("<i2").tobytes()).decode()
