"""Silero VAD (Silero Team, 2024): the detector's teacher on clean speech, and its yardstick."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.errors import MissingExtraError

RATE = 16000
CHUNK = 512  # samples for each probability
_CONTEXT = 64  # samples of the chunk before, which the model also takes


class Silero:
    def __init__(self) -> None:
        package = find_spec("silero_vad")  # only its model is needed, so it is not imported
        if not (package and package.origin and find_spec("onnxruntime")):
            raise MissingExtraError("Silero VAD", "train")
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        model = Path(package.origin).parent / "data" / "silero_vad.onnx"
        self._session = onnxruntime.InferenceSession(model, options)

    def probabilities(self, samples: Floats) -> Floats:
        """One for each chunk of a recording at RATE, from a cold start."""
        audio = np.pad(samples.astype(np.float32), (_CONTEXT, -len(samples) % CHUNK))[None]
        inputs = {"state": np.zeros((2, 1, 128), np.float32), "sr": np.array(RATE)}
        result = np.empty(audio.shape[1] // CHUNK, np.float32)
        for index in range(len(result)):
            inputs["input"] = audio[:, index * CHUNK : (index + 1) * CHUNK + _CONTEXT]
            probability, inputs["state"] = self._session.run(None, inputs)
            result[index] = probability[0, 0]
        return result
