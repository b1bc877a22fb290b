"""The plug-in in a real Pipecat pipeline, with simulated echo."""

import numpy as np
import pytest

from streamfe import OptionError
from tests.rigs.agents import resampled, simulate, simulated_call

pytest.importorskip("pipecat")

from pipecat.audio.vad.vad_analyzer import VADState
from pipecat.frames.frames import FilterEnableFrame

from streamfe_clients.pipecat import StreamfeFilter, StreamfeVADAnalyzer
from tests.rigs.pipecat_agent import run


def with_the_filter(call, **settings):
    ears = StreamfeFilter()
    simulate(run(call, StreamfeVADAnalyzer(ears), ears, **settings))
    return ears


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_the_analyzer_alone_hears_a_talker_and_not_the_quiet_before(rate, speech, real_speech):
    call = simulated_call(speech, real_speech[0], at=2, seconds=4, rate=rate)
    simulate(run(call, StreamfeVADAnalyzer(), speak_at=()))
    assert 2 < call.interruptions[0] < 3


def test_without_the_filter_the_agent_interrupts_itself(speech):
    call = simulated_call(speech, seconds=4, rate=16000)
    simulate(run(call, StreamfeVADAnalyzer()))
    assert call.interruptions


@pytest.mark.parametrize("rate", [8000, 16000])
def test_a_talker_interrupts_the_agent_and_its_own_echo_does_not(rate, speech, real_speech):
    call = simulated_call(speech, real_speech[0], at=8, seconds=10, rate=rate)
    with_the_filter(call)
    assert 8 < call.interruptions[0] < 9.5


def test_a_sound_cards_prompt_echo_does_not_interrupt_the_agent(speech):
    call = simulated_call(speech, seconds=5, rate=16000, network_s=0, jitter_s=0)
    ears = with_the_filter(call, ahead_s=0.1)
    assert not call.interruptions
    assert ears.front_end.echo.delay_ms > 10


def test_the_echo_stays_cancelled_after_a_transport_drops_its_queue(speech, real_speech):
    talker = real_speech[0][:19200]
    call = simulated_call(speech, talker, at=5, seconds=13, rate=16000)
    with_the_filter(call, speak_at=(0, 7), ahead_s=3)
    (interruption,) = call.interruptions
    assert 5 < interruption < 6.5
    assert call.played_s > 10
    heard = np.frombuffer(b"".join(call.received), np.int16)
    assert heard[9 * 16000 :].std() < 0.1 * 0.5 * speech.std()


def states(ears, analyzer, samples, between=lambda audio: audio):
    async def listen():
        await ears.start(16000)
        analyzer.set_sample_rate(16000)
        filtered = [await ears.filter(piece.tobytes()) for piece in samples.reshape(-1, 320)]
        kept = filter(None, map(between, filtered))
        return [await analyzer.analyze_audio(audio) for audio in kept]

    return simulate(listen())


def test_the_analyzer_keeps_step_with_the_filter_when_audio_is_dropped_between_them(speech):
    samples = np.r_[
        speech[16000:48000], resampled(np.random.default_rng(0).random(32000) / 9, 16000)
    ]
    ears, muted = StreamfeFilter(denoise="none"), iter(range(200))
    heard = states(ears, StreamfeVADAnalyzer(ears), samples, lambda a: next(muted) >= 125 and a)
    assert set(heard) == {VADState.QUIET}


def test_the_analyzer_says_so_when_its_audio_is_not_the_filters(speech, caplog):
    ears = StreamfeFilter()
    heard = states(ears, StreamfeVADAnalyzer(ears), speech[:48000], lambda audio: audio[:-2])
    assert VADState.SPEAKING in heard
    assert caplog.text.count("listens by itself") == 1


def test_a_disabled_filter_changes_nothing(speech):
    async def listen():
        ears = StreamfeFilter()
        await ears.start(16000)
        await ears.process_frame(FilterEnableFrame(False))
        return await ears.filter(speech[:16000].tobytes())

    assert simulate(listen()) == speech[:16000].tobytes()


def test_bad_options_and_rates_are_refused_at_once():
    with pytest.raises(OptionError, match="ecko"):
        StreamfeFilter(ecko="cancel")
    with pytest.raises(OptionError, match="give it detector"):
        StreamfeVADAnalyzer(StreamfeFilter(), detector="energy")
    with pytest.raises(OptionError, match="sample_rate"):
        StreamfeVADAnalyzer().set_sample_rate(4000)
