"""The plug-in in a real LiveKit session, with simulated echo."""

import asyncio

import numpy as np
import pytest

from streamfe import OptionError
from tests.rigs.agents import no_network, resampled, simulate, simulated_call

pytest.importorskip("livekit.agents")

from livekit import rtc
from livekit.agents import inference

from streamfe_clients.livekit import VAD, Processor
from tests.rigs.livekit_agent import frame_of, run

AT_ONCE = {"aec_warmup_duration": None}  # or nothing could interrupt the first 3 s


def events(vad, samples, rate=16000, channels=1, processor=None):
    """Those of the starts and ends of speech. A flush stands where `samples` has None."""

    async def listen():
        stream = vad.stream()
        if processor:
            await processor.ready()
        for part in samples:
            if part is None:
                stream.flush()
                continue
            for piece in np.split(part, range(rate // 20, len(part), rate // 20)):
                frame = frame_of(piece.repeat(channels).tobytes(), rate, channels)
                stream.push_frame(processor.process(frame) if processor else frame)
        stream.end_input()
        found = [event async for event in stream if event.type != "inference_done"]
        await stream.aclose()
        return found

    return simulate(listen())


@pytest.fixture
def sentence(real_speech):
    quiet = np.random.default_rng(0).integers(-10, 10, 24000)
    return np.r_[quiet, real_speech[1], quiet] / 32768


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (24000, 1), (48000, 2)])
def test_the_events_are_like_sileros_and_carry_the_speech(rate, channels, sentence):
    samples = resampled(sentence, rate)
    ours = events(VAD(min_silence_duration=0.5), [samples], rate, channels)
    theirs = events(inference.VAD(min_silence_duration=0.5), [samples], rate)
    assert [event.type for event in ours] == ["start_of_speech", "end_of_speech"]
    for event, peer in zip(ours, theirs, strict=True):
        for name in ("timestamp", "speech_duration", "silence_duration", "speaking"):
            assert getattr(event, name) == pytest.approx(getattr(peer, name), abs=0.3), name
        (frame,) = event.frames
        assert frame.duration == pytest.approx(peer.frames[0].duration, abs=0.3)
        said = samples[: event.samples_index][-frame.samples_per_channel :]
        assert bytes(frame.data) == said.repeat(channels).tobytes()


def test_a_flush_starts_afresh(speech):
    found = events(VAD(), [speech[:24000], None, speech[24000:40000]])
    assert [event.type for event in found] == ["start_of_speech"] * 2
    assert found[1].timestamp < 0.5


def test_speech_past_the_limit_is_not_kept_and_that_is_said(sentence, caplog):
    *_, end = events(
        VAD(max_buffered_speech=1, min_silence_duration=0.5), [resampled(sentence, 16000)]
    )
    assert end.frames[0].duration == pytest.approx(1.5, abs=0.03)
    assert caplog.text.count("max_buffered_speech") == 1


def test_options_that_a_processor_overrules_are_named(speech, caplog):
    assert events(VAD(detector="energy"), [speech[:32000]], processor=Processor())
    assert caplog.text.count("give it the VAD's detector") == 1


def test_without_the_processor_the_agent_interrupts_itself(speech):
    call = simulated_call(speech, seconds=4, rate=24000)
    simulate(run(call, VAD(), **AT_ONCE))
    assert call.interruptions


def test_a_talker_interrupts_the_agent_and_its_own_echo_does_not(speech, real_speech):
    call = simulated_call(speech, real_speech[0], at=8, seconds=10, rate=24000)
    simulate(run(call, VAD(), Processor(), **AT_ONCE))
    assert 8 < call.interruptions[0] < 9.5


def test_the_echo_stays_cancelled_when_the_agent_speaks_again(speech, real_speech):
    call = simulated_call(speech, real_speech[0][:19200], at=5, seconds=14, rate=24000)
    simulate(run(call, VAD(), Processor(), speak_at=(0, 8), **AT_ONCE))
    (interruption,) = call.interruptions
    assert 5 < interruption < 6.5
    assert call.played_s > 10
    heard = np.frombuffer(b"".join(call.received), np.int16)
    assert heard[11 * 24000 :].std() < 0.1 * 0.5 * speech.std()


def test_the_echo_stays_cancelled_after_a_pause(speech):
    call = simulated_call(speech, seconds=10, rate=24000)
    simulate(run(call, VAD(), Processor(), pause=(4, 5.5), **AT_ONCE))
    assert not call.interruptions
    assert call.played_s == pytest.approx(8.5, abs=0.1)
    heard = np.frombuffer(b"".join(call.received), np.int16)
    assert heard[6 * 24000 :].std() < 0.1 * 0.5 * speech.std()


@pytest.mark.slow
def test_the_processor_works_in_a_tracks_stream(speech):
    async def listen():
        processor, source = Processor(), rtc.AudioSource(16000, 1, queue_size_ms=5000)
        await processor.ready()
        track = rtc.LocalAudioTrack.create_audio_track("microphone", source)
        stream = rtc.AudioStream(track, sample_rate=24000, noise_cancellation=processor)
        await source.capture_frame(frame_of(speech[:64000].tobytes(), 16000))
        heard = VAD().stream()
        for _ in range(200):
            heard.push_frame((await anext(stream)).frame)
        await stream.aclose()
        heard.end_input()
        return processor.front_end.sample_count, [event.type async for event in heard]

    with no_network():
        count, kinds = asyncio.run(listen())
    assert count > 30000
    assert "start_of_speech" in kinds


def test_bad_options_are_refused_at_once():
    for options in {"ecko": 1}, {"activation_threshold": 2}, {"min_speech_duration": -1}:
        with pytest.raises(OptionError):
            VAD(**options)
    with pytest.raises(OptionError, match="echo"):
        Processor(echo="none").follow(None)
