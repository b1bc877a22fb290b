"""One recording's utterances, found in flat memory."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamfe.audio.files import AudioFile, naming
from streamfe.audio.samples import to_mono
from streamfe.config import Config
from streamfe.engine.framing import FULL_SCALE
from streamfe.frames import Frames
from streamfe.frontend import FrontEnd
from streamfe_clients.segmentation.plot import Peaks, draw
from streamfe_clients.segmentation.times import Segmented, in_seconds, spoken_frames


def segment_audio(key: str, audio: AudioFile, config: Config, plot: Path | None) -> Segmented:
    with naming(audio):
        front_end = FrontEnd(config, audio.sample_rate)
    waveform, probability = Peaks(), Peaks()

    def stream() -> Iterator[Frames]:
        for block in audio.blocks():
            with naming(audio):
                samples = to_mono(block)
                frames = front_end.push(samples)
            if plot:
                waveform.add(samples / FULL_SCALE if samples.dtype == np.int16 else samples)
                probability.add(frames.speech_probability)
            yield frames
        frames = front_end.flush()
        probability.add(frames.speech_probability)
        yield frames

    spans = spoken_frames(stream(), config.speech_threshold)
    seconds = front_end.sample_count / audio.sample_rate
    found = Segmented(key, seconds, in_seconds(spans, config, seconds))
    if plot:
        draw(plot, found, waveform, probability, config.speech_threshold)
    return found
