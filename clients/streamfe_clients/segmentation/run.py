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
from streamfe_clients.reading import as_block, push
from streamfe_clients.segmentation.plot import Peaks, draw
from streamfe_clients.segmentation.times import Segmented, in_seconds, spoken_frames


def segment_audio(key: str, audio: AudioFile, config: Config, plot: Path | None) -> Segmented:
    with naming(audio):
        front_end = FrontEnd(config, audio.sample_rate)
    waveform, probability = Peaks(), Peaks()

    def stream() -> Iterator[Frames]:
        for samples in audio.blocks():
            with naming(audio):
                frames = push(front_end, block := as_block(samples, audio.has_reference))
            if plot:
                samples = to_mono(block.samples)
                waveform.add(samples / FULL_SCALE if samples.dtype == np.int16 else samples)
                probability.add(frames.speech_probability)
            yield frames
        frames = front_end.flush()
        probability.add(frames.speech_probability)
        yield frames

    spans = spoken_frames(stream(), config)
    seconds = front_end.sample_count / audio.sample_rate
    found = Segmented(key, seconds, in_seconds(spans, config, seconds))
    if plot:
        draw(plot, found, waveform, probability, config.speech_threshold)
    return found
