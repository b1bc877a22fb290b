"""What `Transcriber` gives a recogniser, and where it cuts."""

import numpy as np
import pytest

from streamfe import FrontEnd
from streamfe_clients.recognizers import Transcriber


class Counter:
    """A recogniser that says how many frames it was given."""

    count = 0

    def feed(self, features):
        self.count += len(features)

    def finish(self):
        count, self.count = self.count, 0
        return str(count)


def utterances(*parts):
    transcriber = Transcriber(Counter())
    return [said for frames in parts for said in transcriber.push(frames)] + [*transcriber.finish()]


def test_speech_without_a_pause_is_cut_to_what_whisper_takes_and_none_is_lost(speech):
    frames = FrontEnd().push(np.tile(speech[9000:40000], 40))
    lengths = [int(said.text) for said in utterances(frames)]
    assert max(lengths) < 3000
    assert sum(lengths) == len(frames)


def test_an_utterance_begins_three_tenths_of_a_second_before_its_onset(speech):
    frames = FrontEnd().push(speech)
    onsets = [event.frame / 100 for event in frames.events if event.type == "utterance_start"]
    starts = [said.start_s for said in utterances(frames)]
    assert starts == pytest.approx(np.subtract(onsets, 0.3))


def test_a_dropout_within_an_utterance_is_withheld(speech):
    frames = FrontEnd().push(np.r_[speech[:24000], np.zeros(3200, np.int16), speech[24000:40000]])
    (said,) = utterances(frames)
    assert round(100 * (said.end_s - said.start_s)) - int(said.text) == frames.muted.sum() >= 20


def test_muted_input_reaches_no_recogniser(speech):
    audio = np.concatenate([speech[:30000], np.zeros(60 * 16000, np.int16), speech[:30000]])
    first, second = utterances(FrontEnd().push(audio))
    assert int(first.text) + int(second.text) < 375
    assert second.start_s == pytest.approx(62.1, abs=0.2)


def test_max_speech_ms_limits_what_a_recogniser_gets_and_splits_in_the_pauses(speech):
    front_end = FrontEnd("kaldi-mfcc", detector="learned", pause_ms=3000, max_speech_ms=7000)
    transcriber = Transcriber(Counter(), front_end.config)
    said = [*transcriber.push(front_end.push(speech)), *transcriber.finish()]
    spans = np.array([(each.start_s, each.end_s) for each in said])
    assert max(int(each.text) for each in said) <= 700
    loud = np.flatnonzero(np.abs(speech) > 1000) / 16000
    assert ((spans[:, :1] < loud - 0.05) & (loud + 0.05 < spans[:, 1:])).any(axis=0).all()


@pytest.mark.parametrize("chunk", [100, 7000])
def test_a_recogniser_that_takes_audio_gets_the_samples_of_its_utterances(speech, chunk):
    class Keeper:
        takes, parts = "audio", ()

        def feed(self, audio):
            self.parts += (audio,)

        def finish(self):
            kept.append(np.concatenate(self.parts))
            self.parts = ()
            return "two words"

    front_end, kept = FrontEnd("voice"), []
    transcriber, speech = Transcriber(Keeper(), front_end.config), speech[:120_000]
    blocks = (front_end.push(speech[at : at + chunk]) for at in range(0, len(speech), chunk))
    said = [each for frames in blocks for each in transcriber.push(frames)]
    assert len(said) == 2
    for each, audio in zip(said, kept, strict=True):
        expected = speech[round(16000 * each.start_s) : round(16000 * each.end_s)]
        np.testing.assert_array_equal(audio * 32768, expected)
        assert each.start_s < each.words[0].start_s < each.words[1].start_s < each.end_s
