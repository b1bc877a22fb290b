"""What a monitor shows beyond the frames themselves."""

import json
import time
from typing import TYPE_CHECKING

from streamfe.frames import Frames

if TYPE_CHECKING:
    from streamfe.frontend import FrontEnd


def trace_message(front_end: "FrontEnd", frames: Frames) -> str:
    """The `trace` message for frames that a front end built with `trace=True` has just returned."""
    message = {
        "type": "trace",
        "time": time.time(),
        "start": frames.start,
        "distortions": front_end.distortions,
    }
    return json.dumps(message, separators=(",", ":"))
