"""A LiveKit agent that reads aloud until you interrupt it. Use a loudspeaker, not a headset.

    pip install ".[livekit]" && python examples/livekit_agent.py

A recording stands in for the synthesiser, and the sound card for a room, so it needs no account.
"""

import asyncio
import time

import sounddevice
import soundfile
from livekit import rtc
from livekit.agents import Agent, AgentSession
from livekit.agents.voice.io import AudioInput, AudioOutput, AudioOutputCapabilities

from streamfe.data import SAMPLE
from streamfe_clients.livekit import VAD, Processor

RATE, PIECE = 16000, 320


async def main():
    # LiveKit's own turn detector and its adaptive interruptions would need an account.
    interruption = {"mode": "vad", "resume_false_interruption": False}
    turns = {"turn_detection": "vad", "interruption": interruption}
    session = AgentSession(vad=VAD(), turn_handling=turns)
    ears = Processor()
    ears.follow(session)
    await ears.ready()
    session.input.audio, session.output.audio = Microphone(ears), Loudspeaker()
    await session.start(Agent(instructions="Read aloud."), record=False)
    print("Speak to interrupt me.", flush=True)
    speech = await session.say("A sample.", audio=recording())
    if speech.interrupted:
        print("You interrupted me.")
    session.input.audio.device.close()
    await session.aclose()


async def recording():
    for piece in soundfile.blocks(SAMPLE, PIECE, dtype="int16"):
        yield rtc.AudioFrame(piece.tobytes(), RATE, 1, len(piece))


# The rest takes the place of a room, to which you would give `noise_cancellation=ears`.
class Microphone(AudioInput):
    def __init__(self, ears):
        super().__init__(label="microphone")
        self.ears, self.pieces, loop = ears, asyncio.Queue(), asyncio.get_running_loop()

        def heard(audio, *_):
            loop.call_soon_threadsafe(self.pieces.put_nowait, bytes(audio))

        self.device = sounddevice.RawInputStream(RATE, PIECE, None, 1, "int16", callback=heard)
        self.device.start()

    async def __anext__(self):
        return self.ears.process(rtc.AudioFrame(await self.pieces.get(), RATE, 1, PIECE))


class Loudspeaker(AudioOutput):
    def __init__(self):
        cannot_pause = AudioOutputCapabilities(pause=False)
        super().__init__(label="loudspeaker", capabilities=cannot_pause, sample_rate=RATE)
        self.device = sounddevice.RawOutputStream(RATE, channels=1, dtype="int16", latency=0.1)
        self.device.start()
        self.played = 0.0

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if not self.played:
            self.on_playback_started(created_at=time.time())
        self.played += frame.duration
        await asyncio.to_thread(self.device.write, bytes(frame.data))

    def flush(self):
        super().flush()
        self.finish(interrupted=False)

    def clear_buffer(self):
        self.finish(interrupted=True)

    def finish(self, interrupted):
        if self.played:
            self.on_playback_finished(playback_position=self.played, interrupted=interrupted)
        self.played = 0.0


if __name__ == "__main__":
    asyncio.run(main())
