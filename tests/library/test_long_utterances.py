"""Utterances that pass `max_speech_ms` or `max_held_frames`."""

import numpy as np
import pytest

from streamfe import FrontEnd, OptionError, extract
from streamfe.frames import joined


def bursts(*seconds):
    """A quiet second, then sound and quiet by turns."""
    random, lengths = np.random.default_rng(0), [round(16000 * s) for s in (1, *seconds)]
    levels = np.repeat(np.resize([1e-3, 0.03], len(lengths)), lengths)
    return levels * random.standard_normal(len(levels))


def listen(samples, preset="kaldi-mfcc", **options):
    front_end = FrontEnd(preset, **options)
    return joined([front_end.push(samples), front_end.flush()])


def utterances(frames):
    events = [event for event in frames.events if event.type != "environment"]
    assert [e.type for e in events] == ["utterance_start", "utterance_end"] * (len(events) // 2)
    return np.reshape([event.frame for event in events], (-1, 2))


def test_a_long_utterance_is_split_in_its_longest_pause():
    sound = bursts(0.5, 0.2, 0.5, 0.5, 0.5, 0.2, 0.5, 0.2, 0.5, 1)
    ((start, end),) = utterances(listen(sound))
    first, second = utterances(listen(sound, max_speech_ms=3200))
    assert (first[0], first[1], second[1]) == (start, second[0], end)
    assert 230 < first[1] < 265  # the pause lasts from 2.2 to 2.7 s


def test_an_utterance_that_just_fits_is_left_alone():
    sound = bursts(0.5, 0.4, 0.5, 1)
    ((start, end),) = utterances(listen(sound))
    assert listen(sound, max_speech_ms=10 * int(end - start)).events == listen(sound).events


def test_a_limit_inside_the_closing_pause_makes_no_empty_utterance():
    ((start, end),) = utterances(listen(bursts(1, 1), max_speech_ms=1400))
    assert end - start == 140


@pytest.mark.parametrize("preset", ["voice", "neural", "paraformer"])
@pytest.mark.parametrize("limit_ms", [100, 730, 2500])
def test_no_utterance_is_too_long_and_no_speech_is_left_out(preset, limit_ms, speech):
    options = {"pause_ms": 3000, "detector": "learned"}
    plain, split = (listen(speech, preset, **options, max_speech_ms=ms) for ms in (None, limit_ms))
    spans = utterances(split)
    lengths_ms = np.diff(spans) * 1000 / FrontEnd(preset).frame_rate
    assert len(spans) > len(utterances(plain))
    assert 0 < lengths_ms.min() <= lengths_ms.max() <= limit_ms
    covered = np.concatenate([np.arange(*span) for span in spans])
    np.testing.assert_array_equal(covered, np.flatnonzero(split.speech))
    assert split.speech[plain.speech & (plain.speech_probability >= 0.5)].all()
    assert split.features.tobytes() == plain.features.tobytes()


def test_a_limit_of_less_than_a_row_is_refused():
    with pytest.raises(OptionError, match="max_speech_ms must be from 320"):
        FrontEnd("kaldi-mfcc", stack_stride=32, max_speech_ms=100)


@pytest.mark.parametrize(
    "options",
    [
        {"cmn": "utterance"},
        {"compensation": "mfcdcn"},
        {"cmn": "utterance", "compensation": "mfcdcn"},
    ],
)
def test_passing_max_held_frames_is_said_once(options, speech, caplog):
    front_end = FrontEnd(max_held_frames=100, **options)
    front_end.push(speech[:16000])
    assert front_end.notices == []
    front_end.push(speech[16000:17000])
    front_end.push(speech[17000:18000])
    (notice,) = front_end.notices
    assert "longer than max_held_frames (100 frames, 1 s)" in notice
    extract(speech[:18000], 16000, max_held_frames=100, **options)
    assert caplog.messages.count(notice) == 2
