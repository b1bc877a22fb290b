"""Speech detection, echo cancellation and noise removal for Pipecat. See docs/agents.md."""

import logging
from collections import deque
from typing import Any

import numpy as np

from streamfe import FrontEnd, OptionError
from streamfe.engine.lanes import Floats
from streamfe.frontend import checked_rate
from streamfe_clients.agents.ears import CLEANING, Ears, voice

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.audio.vad.vad_analyzer import VADAnalyzer, VADParams, VADState
    from pipecat.frames.frames import (
        FilterControlFrame,
        FilterEnableFrame,
        Frame,
        InterruptionFrame,
    )
    from pipecat.processors.frame_processor import FrameProcessor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: install streamfe with the extra `pipecat`") from error

__all__ = ["StreamfeFilter", "StreamfeVADAnalyzer"]

_WINDOW_S = 0.032  # as Silero's, since Pipecat smooths the volume once for each window
_MOST_WAITING = 1000  # pieces of audio on their way from the filter to the analyzer


class StreamfeFilter(BaseAudioFilter):
    """A transport's `audio_in_filter`, for one caller. It removes echo and noise from mono audio.

    Give `reference` to the same transport as `audio_out_filter`, so that this knows what the agent
    says. `options` override those of the preset `voice`, with `echo="cancel", denoise="learned"`.
    """

    def __init__(self, **options: Any) -> None:
        self._ears = Ears(voice(CLEANING | options))
        self._rate, self._enabled = 0, True
        self._given: deque[tuple[bytes, Floats]] = deque(maxlen=_MOST_WAITING)
        self.reference: BaseAudioFilter = _Reference(self._ears)

    @property
    def front_end(self) -> FrontEnd:
        """For its reports, such as `echo`. This blocks until it is built."""
        return self._ears.front_end

    async def ready(self) -> None:
        """Wait until the front end is built, so that a pipeline does not start by standing idle."""
        await self._ears.ready()

    def follow(self, output: FrameProcessor) -> None:
        """For a `transport.output()` that takes audio early, and drops it when interrupted."""

        async def on_frame(_: FrameProcessor, frame: Frame) -> None:
            if isinstance(frame, InterruptionFrame) and self._ears.loudspeaker:
                self._ears.loudspeaker.stop()

        output.add_event_handler("on_before_process_frame", on_frame)

    async def start(self, sample_rate: int) -> None:
        self._rate = checked_rate(sample_rate)

    async def stop(self) -> None:
        self._given.clear()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        await self._ears.ready()
        # It listens while it is disabled too, so that the canceller stays in step.
        heard = self._ears.hear(np.frombuffer(audio, np.int16), self._rate)
        given = heard.audio.tobytes() if self._enabled else audio
        self._given.append((given, heard.probability))
        return given

    def _probability_of(self, audio: bytes) -> Floats | None:
        """Audio is known by its content, since a pipeline drops some while the user is muted."""
        for skipped, (given, probability) in enumerate(self._given):
            if given == audio:
                for _ in range(skipped + 1):
                    self._given.popleft()
                return probability
        return None


class _Reference(BaseAudioFilter):
    """Sees each piece of the agent's audio just before the transport plays it."""

    def __init__(self, ears: Ears) -> None:
        self._ears, self._rate = ears, 0

    async def start(self, sample_rate: int) -> None:
        self._rate = checked_rate(sample_rate)

    async def stop(self) -> None:
        pass

    async def process_frame(self, frame: FilterControlFrame) -> None:
        pass

    async def filter(self, audio: bytes) -> bytes:
        if self._ears.loudspeaker:
            await self._ears.ready()  # or the agent would speak with no canceller
            self._ears.loudspeaker.play(np.frombuffer(audio, np.int16), self._rate)
        return audio


class StreamfeVADAnalyzer(VADAnalyzer):
    """Takes the place of `SileroVADAnalyzer`, at any rate from 8 to 192 kHz.

    Given the transport's `StreamfeFilter`, it takes that filter's probabilities, which know of the
    echo. Without one it listens by itself, and `options` override those of the preset `voice`.
    """

    def __init__(
        self,
        audio_filter: StreamfeFilter | None = None,
        *,
        sample_rate: int | None = None,
        params: VADParams | None = None,
        **options: Any,
    ) -> None:
        if audio_filter and options:
            raise OptionError(f"the filter finds the speech, so give it {', '.join(options)}")
        super().__init__(sample_rate=sample_rate, params=params)
        self._filter = audio_filter
        self._ears = Ears(voice(options))
        self._shared = np.empty(0, np.float32)  # the filter's, for the samples not yet judged

    def set_sample_rate(self, sample_rate: int) -> None:
        super().set_sample_rate(checked_rate(sample_rate))

    def num_frames_required(self) -> int:
        return int(_WINDOW_S * self.sample_rate)

    async def analyze_audio(self, buffer: bytes) -> VADState:
        if self._filter:
            probability = self._filter._probability_of(buffer)
            if probability is None:
                logging.getLogger("streamfe").warning(
                    "This audio is not as the StreamfeFilter gave it, so from now on the analyzer "
                    "listens by itself, and may take echo for speech. Pass it the transport's "
                    "audio_in_filter, and change no audio between the two."
                )
                self._filter = None
            else:
                self._shared = np.concatenate([self._shared, probability])
        return await super().analyze_audio(buffer)

    def voice_confidence(self, buffer: bytes) -> float:
        samples = np.frombuffer(buffer, np.int16)
        probability, self._shared = np.split(self._shared, [len(samples)])
        if len(probability) < len(samples):
            # Pipecat calls this on a thread of its own, so it may wait for the front end.
            probability = self._ears.hear(samples, self.sample_rate).probability
        return float(probability.max(initial=0))
