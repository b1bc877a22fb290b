"""A real Pipecat pipeline, whose transport is a `Call`."""

import asyncio

from loguru import logger
from pipecat.frames.frames import (
    InputAudioRawFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
    TTSStoppedFrame,
)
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
from pipecat.turns.user_stop import SpeechTimeoutUserTurnStopStrategy
from pipecat.turns.user_turn_strategies import UserTurnStrategies
from pipecat.workers.runner import WorkerRunner

from tests.rigs.agents import AGENT_RATE, TICK_S

logger.disable("pipecat")


class Input(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Output(BaseOutputTransport):
    def __init__(self, params, call, ahead_s):
        super().__init__(params)
        self._call, self._ahead_s = call, ahead_s

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        self._call.write(frame.audio)
        while self._call.queued_s > self._ahead_s:
            await asyncio.sleep(TICK_S)
        return True

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InterruptionFrame):
            self._call.interruptions.append(self._call.now)
            self._call.clear()
        elif isinstance(frame, InputAudioRawFrame):
            self._call.received.append(frame.audio)


async def run(call, analyzer, ears=None, *, speak_at=(0,), ahead_s=0.02):
    """The agent speaks at each of those times. The transport takes audio `ahead_s` early."""
    params = TransportParams(
        audio_in_enabled=True,
        audio_out_enabled=True,
        audio_in_filter=ears,
        audio_out_filter=ears and ears.reference,
    )
    microphone, loudspeaker = Input(params), Output(params, call, ahead_s)
    if ears:
        ears.follow(loudspeaker)
    # Only the end of a turn is not the default, which would run a model that needs words.
    turns = UserTurnStrategies(stop=[SpeechTimeoutUserTurnStopStrategy()])
    settings = LLMUserAggregatorParams(vad_analyzer=analyzer, user_turn_strategies=turns)
    worker = PipelineWorker(
        Pipeline([microphone, LLMUserAggregator(LLMContext(), params=settings), loudspeaker]),
        params=PipelineParams(audio_in_sample_rate=call.rate, audio_out_sample_rate=AGENT_RATE),
    )

    async def speak(at):
        await asyncio.sleep(at)
        speech = TTSAudioRawFrame(call.said.tobytes(), AGENT_RATE, 1)
        await worker.queue_frames([speech, TTSStoppedFrame()])

    started = asyncio.Event()
    worker.add_event_handler("on_pipeline_started", lambda *_: started.set())
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(runner.run())
        await started.wait()
        for at in speak_at:
            tasks.create_task(speak(at))
        async for audio in call.microphone(0.02):
            await microphone.push_audio_frame(InputAudioRawFrame(audio, call.rate, 1))
        await worker.cancel()
