"""`Frames.audio`, the reference, and the chain of sample stages that they pass through."""

import math

import numpy as np
import pytest

from streamfe import AudioError, FrontEnd
from streamfe.engine.sample_chain import SampleStage
from streamfe.engine.state import COUNT, VALUE
from streamfe.engine.structs import kernel
from streamfe.frames import joined
from tests.rigs.sounds import tone

HOP = 160


class Subtract(SampleStage):
    """Takes the reference from the microphone, in whole hops as a canceller does."""

    stored_as = "Subtract"
    rate, held, takes_reference = 16000, HOP, True

    def __init__(self):
        self.hop = np.zeros(HOP, np.float32)
        self.filled = 0

    def state(self):
        return {"hop": (self.hop, VALUE), "filled": (self.view("filled"), COUNT)}

    @kernel
    def step(self, block):
        count = 0
        for i in range(block.count + 1):
            if self.filled == HOP or (i == block.count and block.is_last):
                for j in range(self.filled):
                    block.out[count + j] = self.hop[j]
                count, self.filled = count + self.filled, 0
            if i < block.count:
                self.hop[self.filled] = block.samples[i] - block.reference[i]
                self.filled += 1
        block.count = count
        return True


class Subtracting(FrontEnd):
    def _sample_stages(self):
        return [Subtract()]


def noise(count, seed=0):
    return np.random.default_rng(seed).uniform(-0.3, 0.3, count).astype(np.float32)


def whole(front_end, samples, reference=None):
    return joined([front_end.push(samples, reference), front_end.flush()])


def test_with_nothing_to_do_the_audio_is_the_input(speech):
    assert whole(FrontEnd("voice"), speech).audio.tolist() == (speech / 32768).tolist()
    loud = 5 * noise(1000)
    assert FrontEnd("voice").push(loud).audio.tobytes() == loud.tobytes()
    assert FrontEnd("whisper").push(loud).audio is None


@pytest.mark.parametrize("rate", [8000, 44100])
def test_the_features_are_those_of_the_audio_and_do_not_change_for_it(rate):
    frames = whole(FrontEnd("whisper", rate, audio=True), noise(rate))
    for same in (
        whole(FrontEnd("whisper"), frames.audio),
        whole(FrontEnd("whisper", rate), noise(rate)),
    ):
        assert frames.features.tobytes() == same.features.tobytes()


@pytest.mark.parametrize("analysis_rate", [8000, 16000, 48000])
@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000, 192000])
def test_audio_is_as_long_as_the_input_and_not_shifted(rate, analysis_rate):
    front_end = Subtracting("kaldi-fbank", rate, analysis_rate=analysis_rate, bands=23, audio=True)
    talker, played = tone(440, 1, rate), tone(1000, 1, rate)
    for length in (0, 1, 100, rate // 2 + 1):
        before = front_end.audio_count
        frames = whole(front_end, (talker + played)[:length], played[:length])
        assert len(frames.audio) == math.ceil(length * analysis_rate / rate)
        assert frames.audio_start == before
    inside = slice(analysis_rate // 50, analysis_rate * 2 // 5)
    np.testing.assert_allclose(frames.audio[inside], tone(440, 1, analysis_rate)[inside], atol=1e-4)


@pytest.mark.parametrize("kind", [FrontEnd, Subtracting])
@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_chunks_and_snapshots_change_no_bit(kind, rate):
    samples, played = noise(rate), noise(rate, seed=1)
    expected = whole(kind("voice", rate), samples, played)
    cuts = np.cumsum(np.random.default_rng(rate).choice([0, 1, 7, 160, 441, 2500], 14))
    parts, front_end = [], kind("voice", rate)
    for chunk, reference in zip(np.split(samples, cuts), np.split(played, cuts), strict=True):
        parts.append(front_end.push(chunk, reference=reference))
        state, front_end = front_end.snapshot(), kind("voice", rate)
        front_end.restore(state)
    parts.append(front_end.flush())
    assert joined(parts).audio.tobytes() == expected.audio.tobytes()
    assert joined(parts).features.tobytes() == expected.features.tobytes()
    ends = np.cumsum([len(part.audio) for part in parts])
    assert [part.audio_start for part in parts] == [0, *ends[:-1]]


def test_resampling_does_not_overshoot_full_scale():
    square = np.sign(tone(300, 1, 8000))
    assert np.abs(whole(FrontEnd("voice", 8000), square).audio).max() == 1


def test_a_reference_is_silence_when_left_out_and_may_be_int16_or_stereo(speech):
    front_end, said = Subtracting("voice"), speech[16000:17600]
    assert not front_end.push(said, reference=said).audio.any()
    assert not front_end.push(said, reference=np.column_stack([said, said])).audio.any()
    np.testing.assert_array_equal(front_end.push(said).audio, said / 32768)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (noise(480), "reference has 480 samples and the microphone has 160"),
        (noise(0), "reference has 0 samples"),
        (np.zeros((2, 160)), "in the reference.*transpose"),
        (np.zeros(160, np.int32), "in the reference.*int32"),
        (bytes(320), "in the reference.*bytes"),
        (noise(160) * np.float32("nan"), "in the reference.*NaN"),
        (noise(160) * 32768, "in the reference.*32768"),
    ],
)
def test_a_bad_reference_is_refused_and_harms_nothing(reference, message):
    front_end = Subtracting("voice", 48000)
    front_end.push(noise(1000), noise(1000))
    before = front_end.snapshot()
    with pytest.raises(AudioError, match=message):
        front_end.push(noise(160), reference=reference)
    assert front_end.snapshot() == before


def test_a_reference_that_nothing_uses_is_warned_of_once(caplog):
    front_end = FrontEnd("voice")
    caplog.clear()
    for _ in range(2):
        front_end.push(noise(160), reference=noise(160))
    assert caplog.messages == ["the reference has no effect without echo=cancel"]
    assert front_end.echo is None


def test_audio_comes_without_rows_and_is_not_cut_with_them():
    front_end = FrontEnd("voice")
    early, later = front_end.push(noise(10)), front_end.push(noise(1000))
    assert (bool(early), len(early), len(early.audio)) == (True, 0, 10)
    assert later[:].audio is later.audio
    assert later[1:].audio is None
