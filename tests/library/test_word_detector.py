"""`learned-2` and `talkers=nearest`, on a person's speech placed at known times."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from streamfe import FrontEnd
from streamfe.frames import joined
from tests.rigs.sounds import piano

RATE = 16000


def listen(samples, **options):
    front_end = FrontEnd("voice", **options)
    noisy = samples + np.random.default_rng(0).normal(0, 1e-4, len(samples))
    return joined([front_end.push(noisy), front_end.flush()])


@pytest.fixture(scope="module")
def sentences(real_speech):
    """At one level, and cut to their first and last loud sounds."""
    loud = [np.flatnonzero(np.abs(x) > 0.1 * np.abs(x).max()) for x in real_speech]
    cut = [x[at[0] : at[-1]] for x, at in zip(real_speech, loud, strict=True)]
    return [0.05 * x / x.std() for x in cut]


def shares_of_speech(sentences, levels_db, **options):
    """One sentence at each level, 1.5 s apart, and how much of each is inside an utterance."""
    turns = [sentences[i % 5] * 10 ** (db / 20) for i, db in enumerate(levels_db)]
    turns = [np.pad(turn, (3 * RATE // 2, 0)) for turn in turns]
    speech = listen(np.concatenate(turns), **options).speech
    ends = np.cumsum([len(turn) for turn in turns]) // 160
    return np.array([part[150:].mean() for part in np.split(speech, ends[:-1])])


def test_the_probability_falls_soon_after_a_word(sentences):
    for sentence in sentences:
        probability = listen(np.pad(sentence, RATE)).speech_probability
        end = 100 + len(sentence) // 160
        assert probability[end - 30 : end].max() > 0.9
        assert probability[end + 12 :].max() < 0.5


def test_one_word_answers_are_as_sure_as_an_agent_framework_wants(corpus):
    """Pipecat waits for 0.2 s at 0.7."""
    sure = []
    for path in sorted(corpus.glob("digits/**/*.flac"))[::40]:
        samples, rate = soundfile.read(path)
        word = signal.resample_poly(samples, RATE, rate)
        probability = listen(np.pad(0.05 * word / word.std(), RATE // 2)).speech_probability
        sure.append((probability >= 0.7).sum() >= 20)
    assert len(sure) == 30
    assert np.mean(sure) >= 0.9


def test_muffled_speech_is_heard(sentences):
    lowpass = signal.butter(8, 800, fs=RATE, output="sos")
    muffled = [signal.sosfilt(lowpass, sentence) for sentence in sentences]
    assert shares_of_speech(muffled, [0] * 5).min() > 0.9


def test_a_piano_is_no_speech_unless_any_sound_is_asked_for():
    assert not listen(piano(8)).speech.any()
    assert listen(piano(8), detector="energy").speech.mean() > 0.8


def test_a_muted_microphone_is_no_speech(sentences):
    front_end = FrontEnd("voice")
    front_end.push(sentences[0][: 2 * RATE])
    frames = front_end.push(np.zeros(RATE))
    assert frames.muted[5:].all()
    assert frames.speech_probability[frames.muted].max() < 0.5
    assert [event.type for event in frames.events] == ["utterance_end"]


def test_a_weak_voice_between_the_talkers_turns_does_not_count(sentences):
    levels_db = [0, -18, 0, -18, -18, -18, 0]
    is_main = np.equal(levels_db, 0)
    shares = shares_of_speech(sentences, levels_db, talkers="nearest")
    assert shares[is_main].min() > 0.9
    assert shares[~is_main].max() < 0.1
    assert shares_of_speech(sentences, levels_db).min() > 0.9


def test_a_talker_who_moves_away_is_heard_again(sentences):
    shares = shares_of_speech(sentences, [0, *[-18] * 5], talkers="nearest")
    assert shares[1] < 0.1
    assert shares[-2:].min() > 0.9


def test_a_nearer_talker_takes_over_from_a_television(sentences):
    shares = shares_of_speech(sentences, [-18, -18, 0, -18, 0], talkers="nearest")
    assert shares[[0, 1, 2, 4]].min() > 0.9
    assert shares[3] < 0.1


def test_the_usual_ups_and_downs_of_one_voice_all_count(sentences):
    assert shares_of_speech(sentences, [0, 3, -2, 2, -3], talkers="nearest").min() > 0.8
