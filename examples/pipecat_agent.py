"""A Pipecat agent that reads aloud until you interrupt it. Use a loudspeaker, not a headset.

    pip install ".[pipecat]" && python examples/pipecat_agent.py

A recording stands in for the synthesiser, so it needs no account or key.
"""

import asyncio

import sounddevice
import soundfile
from loguru import logger
from pipecat.frames.frames import InputAudioRawFrame, TTSAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.aggregators.llm_context import LLMContext
from pipecat.processors.aggregators.llm_response_universal import (
    LLMUserAggregator,
    LLMUserAggregatorParams,
)
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import TransportParams
from pipecat.workers.runner import WorkerRunner

from streamfe.data import SAMPLE
from streamfe_clients.pipecat import StreamfeFilter, StreamfeVADAnalyzer

RATE = 16000


async def main():
    ears = StreamfeFilter()
    await ears.ready()
    params = TransportParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=ears,
        audio_out_filter=ears.reference,
    )
    settings = LLMUserAggregatorParams(vad_analyzer=StreamfeVADAnalyzer(ears))
    user = LLMUserAggregator(LLMContext(), params=settings)
    worker = PipelineWorker(
        Pipeline([Microphone(params), user, Loudspeaker(params)]),
        params=PipelineParams(audio_in_sample_rate=RATE, audio_out_sample_rate=RATE),
        idle_timeout_secs=30,
    )

    @user.event_handler("on_user_turn_started")
    async def stop(*_):
        print("You interrupted me.")
        await worker.cancel()

    speech, rate = soundfile.read(SAMPLE, dtype="int16")
    await worker.queue_frame(TTSAudioRawFrame(speech.tobytes(), rate, 1))
    print("Speak to interrupt me.", flush=True)
    runner = WorkerRunner()
    await runner.add_workers(worker)
    await runner.run()


# The rest is a transport for this machine's sound card. Any other transport works the same way.
class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)
        loop = asyncio.get_running_loop()

        def heard(audio, *_):
            frame = InputAudioRawFrame(bytes(audio), RATE, 1)
            asyncio.run_coroutine_threadsafe(self.push_audio_frame(frame), loop)

        self.device = sounddevice.RawInputStream(RATE, 320, None, 1, "int16", callback=heard)
        self.device.start()

    async def cleanup(self):
        self.device.close()
        await super().cleanup()


class Loudspeaker(BaseOutputTransport):
    async def start(self, frame):
        await super().start(frame)
        self.device = sounddevice.RawOutputStream(RATE, channels=1, dtype="int16", latency=0.1)
        self.device.start()
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        await asyncio.to_thread(self.device.write, frame.audio)
        return True


if __name__ == "__main__":
    logger.disable("pipecat")
    asyncio.run(main())
