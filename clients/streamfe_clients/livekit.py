"""Speech detection, echo cancellation and noise removal for LiveKit Agents. See docs/agents.md."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamfe import FrontEnd, OptionError
from streamfe.audio.samples import to_mono
from streamfe.engine.lanes import Floats
from streamfe_clients.agents.ears import CLEANING, Ears, Samples, voice
from streamfe_clients.agents.loudspeaker import Loudspeaker

try:
    from livekit import rtc
    from livekit.agents import AgentSession, vad
    from livekit.agents.voice.io import AudioOutput, AudioOutputCapabilities
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: install streamfe with the extra `livekit`") from error

__all__ = ["VAD", "Processor"]

_PROBABILITY = "streamfe.speech_probability"  # in a frame's userdata, from Processor to VAD
_WINDOW_S = 0.032  # longer frames are judged in parts
_ROOM_LOSES_S = 0.25  # on a pause, a room's output throws away what it had queued for sending
_log = logging.getLogger("streamfe")


class Processor(rtc.FrameProcessor[rtc.AudioFrame]):
    """A room's `noise_cancellation`, for one caller. It removes echo and noise.

    Call `follow(session)`, so that it knows what the agent says. `options` override those of the
    preset `voice`, with `echo="cancel", denoise="learned"`.
    """

    def __init__(self, **options: Any) -> None:
        self._ears = Ears(voice(CLEANING | options))
        self._enabled, self._has_waited = True, False

    @property
    def enabled(self) -> bool:
        return self._enabled

    @enabled.setter
    def enabled(self, value: bool) -> None:
        self._enabled = value

    @property
    def front_end(self) -> FrontEnd:
        """For its reports, such as `echo`. This blocks until it is built."""
        return self._ears.front_end

    async def ready(self) -> None:
        """Wait until the front end is built. Frames that come before then pass unchanged."""
        await self._ears.ready()

    def follow(self, session: AgentSession[Any]) -> None:
        """Take the session's audio output as the reference. Call it before the agent speaks."""
        if not (loudspeaker := self._ears.loudspeaker):
            raise OptionError('only a Processor with echo="cancel" follows what the agent says')

        def tap(_: object) -> None:
            output = session.output.audio
            if output and not any(isinstance(link, _Tap) for link in _chain(output)):
                session.output.audio = _Tap(output, self._ears, loudspeaker)

        # A session gets its output as it starts, and may be given another later.
        session.on("speech_created", tap)

    def process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        """The cleaned frame, for an audio input of your own. A room calls this by itself."""
        if not self._enabled:
            return frame
        if not self._ears.is_ready:
            if not self._has_waited:
                _log.warning("The front end is not built yet, so audio passes uncleaned for now.")
            self._has_waited = True
            return frame
        heard = self._ears.hear(_mono(frame), frame.sample_rate)
        cleaned = _frame(heard.audio.repeat(frame.num_channels), like=frame)
        cleaned.userdata.update(frame.userdata | {_PROBABILITY: heard.probability})
        return cleaned

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        return self.process(frame)

    def _close(self) -> None:
        pass


class _Tap(AudioOutput):
    """Passes everything on to the session's output, and does the same to the loudspeaker."""

    def __init__(self, output: AudioOutput, ears: Ears, loudspeaker: Loudspeaker) -> None:
        capabilities = AudioOutputCapabilities(pause=True)  # if the rest of the chain can
        super().__init__(label="streamfe", capabilities=capabilities, next_in_chain=output)
        self._ears, self._loudspeaker = ears, loudspeaker

    @property
    def sample_rate(self) -> Any:
        return self.next_in_chain.sample_rate

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await self._ears.ready()  # or the agent would speak with no canceller
        await super().capture_frame(frame)
        await self.next_in_chain.capture_frame(frame)  # a room waits here for its first listener
        self._loudspeaker.play(_mono(frame), frame.sample_rate)

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._loudspeaker.stop()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        is_a_room = any(link.label == "RoomIO" for link in _chain(self))
        self._loudspeaker.pause(losing_s=_ROOM_LOSES_S if is_a_room else 0)
        super().pause()

    def resume(self) -> None:
        self._loudspeaker.resume()
        super().resume()


class VAD(vad.VAD):
    """Takes the place of Silero's `VAD`, with the same arguments. Durations are in seconds.

    Behind a `Processor` it takes that processor's probabilities, which know of the echo. Without
    one it listens by itself, and `options` override those of the preset `voice`.
    """

    def __init__(
        self,
        *,
        min_speech_duration: float = 0.05,
        min_silence_duration: float = 0.25,
        prefix_padding_duration: float = 0.5,
        max_buffered_speech: float = 60.0,
        activation_threshold: float = 0.5,
        deactivation_threshold: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(capabilities=vad.VADCapabilities(update_interval=_WINDOW_S))
        if deactivation_threshold is None:
            deactivation_threshold = max(activation_threshold - 0.15, activation_threshold / 2)
        if not 0 < deactivation_threshold <= activation_threshold <= 1:
            raise OptionError(
                "it must hold that 0 < deactivation_threshold <= activation_threshold <= 1"
            )
        durations = min_speech_duration, min_silence_duration, prefix_padding_duration
        if not all(0 <= seconds <= 3600 for seconds in (*durations, max_buffered_speech)):
            raise OptionError("durations must be from 0 to 3600 seconds")
        self.min_speech_duration = min_speech_duration
        self.min_silence_duration = min_silence_duration
        self.prefix_padding_duration = prefix_padding_duration
        self.max_buffered_speech = max_buffered_speech
        self.activation_threshold = activation_threshold
        self.deactivation_threshold = deactivation_threshold
        self._options, self._config = list(options), voice(options)
        Ears(self._config)  # so that the kernels are loaded before the first call comes

    @property
    def model(self) -> str:
        return self._config.detector

    @property
    def provider(self) -> str:
        return "streamfe"

    def stream(self) -> vad.VADStream:
        return _Stream(self)


class _Stream(vad.VADStream):
    def __init__(self, settings: VAD) -> None:
        super().__init__(settings)
        self._settings = settings
        self._ears: Ears | None = None
        self._unused_options = settings._options

    async def _main_task(self) -> None:
        turns = _Turns(self._settings)
        async for frame in self._input_ch:
            if not isinstance(frame, rtc.AudioFrame):  # a flush
                turns = _Turns(self._settings)
                continue
            began = time.perf_counter()
            probability = await self._probability_of(frame)
            spent = time.perf_counter() - began
            samples, count = _samples(frame), math.ceil(frame.duration / _WINDOW_S)
            for part in range(count):
                rows = slice(part * len(samples) // count, (part + 1) * len(samples) // count)
                window = _frame(samples[rows], like=frame)
                for event in turns.judge(window, float(probability[rows].max()), spent / count):
                    self._event_ch.send_nowait(event)

    async def _probability_of(self, frame: rtc.AudioFrame) -> Floats:
        shared: Floats | None = frame.userdata.get(_PROBABILITY)
        if shared is None:
            self._ears = self._ears or Ears(self._settings._config)
            await self._ears.ready()
            return self._ears.hear(_mono(frame), frame.sample_rate).probability
        if unused := ", ".join(self._unused_options):
            _log.warning("The Processor finds the speech, so give it the VAD's %s.", unused)
            self._unused_options = []
        return shared


class _Turns:
    """From each window's probability to LiveKit's events, by the rules that it gives Silero."""

    def __init__(self, settings: VAD) -> None:
        self._settings = settings
        self._speaking = self._is_full = False
        self._samples, self._seconds = 0, 0.0
        self._since_change = 0.0  # for how long it has been, or has not been, speaking
        self._speech_run = self._silence_run = 0.0
        self._kept: deque[rtc.AudioFrame] = deque()
        self._kept_seconds = 0.0

    def judge(self, window: rtc.AudioFrame, probability: float, spent: float) -> Iterator[Any]:
        settings, kinds = self._settings, vad.VADEventType
        self._samples += window.samples_per_channel
        self._seconds += window.duration
        self._since_change += window.duration
        self._keep(window)
        least = settings.deactivation_threshold if self._speaking else settings.activation_threshold
        if probability >= least:
            self._speech_run, self._silence_run = self._speech_run + window.duration, 0.0
        else:
            self._speech_run, self._silence_run = 0.0, self._silence_run + window.duration
        speech, silence = (self._since_change, 0.0) if self._speaking else (0.0, self._since_change)
        yield self._event(
            kinds.INFERENCE_DONE,
            speech,
            silence,
            window,
            probability=probability,
            inference_duration=spent,
        )
        if not self._speaking and _has_lasted(self._speech_run, settings.min_speech_duration):
            self._speaking, self._since_change = True, self._speech_run
            yield self._event(kinds.START_OF_SPEECH, self._speech_run, 0.0, self._utterance())
        elif self._speaking and _has_lasted(self._silence_run, settings.min_silence_duration):
            self._speaking, self._since_change = False, self._silence_run
            speech -= self._silence_run
            yield self._event(kinds.END_OF_SPEECH, speech, self._silence_run, self._utterance())
        if not self._speaking and not self._speech_run:
            self._keep_only_the_padding()

    def _keep(self, window: rtc.AudioFrame) -> None:
        settings = self._settings
        if self._kept_seconds <= settings.prefix_padding_duration + settings.max_buffered_speech:
            self._kept.append(window)
            self._kept_seconds += window.duration
        elif not self._is_full:
            self._is_full = True
            _log.warning("An utterance is longer than max_buffered_speech, so its end is not kept.")

    def _keep_only_the_padding(self) -> None:
        padding = 0 if self._is_full else self._settings.prefix_padding_duration
        while self._kept and self._kept_seconds > padding:
            self._kept_seconds -= self._kept.popleft().duration
        self._is_full = False

    def _utterance(self) -> rtc.AudioFrame:
        return rtc.combine_audio_frames(list(self._kept))

    def _event(
        self, kind: Any, speech: float, silence: float, frame: rtc.AudioFrame, **more: float
    ) -> vad.VADEvent:
        return vad.VADEvent(
            type=kind,
            samples_index=self._samples,
            timestamp=self._seconds,
            speech_duration=speech,
            silence_duration=silence,
            frames=[frame],
            speaking=self._speaking,
            raw_accumulated_speech=self._speech_run,
            raw_accumulated_silence=self._silence_run,
            **more,
        )


def _has_lasted(run: float, seconds: float) -> bool:
    return run > 0 and run >= seconds - 1e-9  # a sum of floats may fall just short


def _chain(output: AudioOutput | None) -> Iterator[AudioOutput]:
    while output:
        yield output
        output = output.next_in_chain


def _samples(frame: rtc.AudioFrame) -> Samples:
    return np.frombuffer(frame.data, np.int16).reshape(-1, frame.num_channels)


def _mono(frame: rtc.AudioFrame) -> Samples:
    return _samples(frame)[:, 0] if frame.num_channels == 1 else to_mono(_samples(frame))


def _frame(samples: Samples, *, like: rtc.AudioFrame) -> rtc.AudioFrame:
    rate, channels = like.sample_rate, like.num_channels
    return rtc.AudioFrame(bytearray(samples.tobytes()), rate, channels, samples.size // channels)
