"""A real LiveKit session, whose audio input and output are a `Call`."""

import asyncio
import time

from livekit import rtc
from livekit.agents import Agent, AgentSession
from livekit.agents.voice.io import AudioInput, AudioOutput, AudioOutputCapabilities

from tests.rigs.agents import AGENT_RATE, TICK_S


def frame_of(audio, rate, channels=1):
    return rtc.AudioFrame(audio, rate, channels, len(audio) // 2 // channels)


class Input(AudioInput):
    def __init__(self, call, processor):
        super().__init__(label="call")
        self._call, self._processor = call, processor
        self._pieces, self.ended = call.microphone(0.05), asyncio.Event()

    async def __anext__(self):
        if (audio := await anext(self._pieces, None)) is None:
            self.ended.set()
            raise StopAsyncIteration
        frame = frame_of(audio, self._call.rate)
        frame = self._processor.process(frame) if self._processor else frame
        self._call.received.append(bytes(frame.data))
        return frame


class Output(AudioOutput):
    def __init__(self, call):
        capabilities = AudioOutputCapabilities(pause=True)
        super().__init__(label="call", capabilities=capabilities, sample_rate=AGENT_RATE)
        self._call, self._played_before = call, None

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if self._played_before is None:
            self._played_before = self._call.played_s
            self.on_playback_started(created_at=time.time())
        self._call.write(bytes(frame.data))

    def flush(self):
        super().flush()
        self._playing_out = asyncio.create_task(self._play_out())

    def clear_buffer(self):
        self._finish(interrupted=True)

    def pause(self):
        self._call.paused = True

    def resume(self):
        self._call.paused = False

    async def _play_out(self):
        while self._call.queued_s:
            await asyncio.sleep(TICK_S)
        self._finish(interrupted=False)

    def _finish(self, interrupted):
        if self._played_before is not None:
            position, self._played_before = self._call.played_s - self._played_before, None
            self._call.clear()
            self.on_playback_finished(playback_position=position, interrupted=interrupted)


async def run(call, vad, processor=None, *, speak_at=(0,), pause=None, **settings):
    """The agent speaks at each of those times. `pause` gives the times to pause and resume."""
    # The defaults of these two would call LiveKit's own service.
    turns = {"turn_detection": "vad", "interruption": {"mode": "vad"}}
    turns["interruption"]["resume_false_interruption"] = False
    session = AgentSession(vad=vad, turn_handling=turns, **settings)
    microphone = session.input.audio = Input(call, processor)
    session.output.audio = Output(call)
    if processor:
        processor.follow(session)
        await processor.ready()

    @session.on("agent_state_changed")
    def note_an_interruption(event):
        was_cut = event.old_state == "speaking" and session.user_state == "speaking"
        if was_cut and not microphone.ended.is_set():
            call.interruptions.append(call.now)

    async def speech():
        for start in range(0, len(call.said), AGENT_RATE // 5):
            yield frame_of(call.said[start : start + AGENT_RATE // 5].tobytes(), AGENT_RATE)

    await session.start(Agent(instructions=""), record=False)
    later = asyncio.get_running_loop().call_later
    for at in speak_at:
        later(at, lambda: session.say("Hello", audio=speech()))
    if pause:
        later(pause[0], lambda: session.output.audio.pause())
        later(pause[1], lambda: session.output.audio.resume())
    await microphone.ended.wait()
    await session.aclose()
