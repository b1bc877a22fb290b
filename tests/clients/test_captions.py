"""Word times and captions, read back by other programs."""

import html
import io
import itertools
import json
import re
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamfe_clients.recognizers import Utterance, Word
from streamfe_clients.recognizers.alignment import best_path, without_opening_pause
from streamfe_clients.recognizers.language import StreamLanguage
from streamfe_clients.recognizers.transcripts import Transcript
from streamfe_clients.recognizers.words import on_the_clock, split_words
from tests.rigs.recordings import needs_ffmpeg

srt = pytest.importorskip("srt")
webvtt = pytest.importorskip("webvtt")

MARKUP = r"<i>a</i> --> <b c &amp; d {\an8}e f\Ng 00:00:01,000 --> 00:00:02,000 NOTE 42"


def spoken(text, pauses=None, start_s=3599.0):
    """An utterance whose words last 0.3 s, with `pauses` after some of them."""
    words, at = [], start_s
    for word in split_words(text):
        words.append(Word(word, at, at + 0.3))
        at += 0.3 + (pauses or {}).get(word, 0)
    return Utterance(start_s, at, text, tuple(words))


def written(format, *utterances):
    transcript = Transcript(format)
    return transcript.opening + "".join(map(transcript.entry, utterances))


def read_back(format, text):
    """Each cue's start, end and visible text."""
    if format == "srt":
        cues = [
            (c.start.total_seconds(), c.end.total_seconds(), c.content) for c in srt.parse(text)
        ]
    else:
        cues = [
            (
                *(np.dot(t.to_tuple(), [3600, 60, 1, 1e-3]) for t in (c.start_time, c.end_time)),
                html.unescape(c.text),
            )
            for c in webvtt.from_buffer(io.StringIO(text))
        ]
    return [(start, end, content.replace("\u2060", "")) for start, end, content in cues]


@pytest.mark.parametrize("format", ["srt", "vtt"])
@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.text("ab.<>-&{中ก้", min_size=1, max_size=8) | st.just("x" * 100),
            st.sampled_from([0.01, 0.2, 0.4, 3, 9]),
            st.sampled_from([0, 0, 0, 0.2, 1.2]),
        ),
        min_size=1,
        max_size=40,
    )
)
def test_cues_keep_their_limits_and_every_character(format, parts):
    ends = itertools.accumulate(length + pause for _, length, pause in parts)
    words = [Word(t, end - length, end) for (t, length, _), end in zip(parts, ends, strict=True)]
    text = " ".join(word.text for word in words)
    cues = read_back(format, written(format, Utterance(0, words[-1].end_s, text, tuple(words))))
    assert "".join("".join(content for *_, content in cues).split()) == text.replace(" ", "")
    for start, end, content in cues:
        assert 0 < end - start <= 7.001
        assert len(lines := content.split("\n")) <= 2
        assert max(map(len, lines)) <= 42
    assert all(a[1] <= b[0] for a, b in itertools.pairwise(cues))


def test_cues_break_at_pauses_and_at_the_ends_of_sentences():
    first = "we walked along the river for most of the afternoon"
    second, third = (
        "and then we came back to the old house.",
        "Nobody was there, so we sat on the steps and waited.",
    )
    said = spoken(f"{first} {second} {third}", {"afternoon": 0.35})
    cues = read_back("srt", written("srt", said))
    assert [content.replace("\n", " ") for *_, content in cues] == [first, second, third]
    assert cues[0][:2] == pytest.approx((3599, 3602))


def test_a_script_without_spaces_gets_none_and_half_as_many_characters_to_a_line():
    text = "今天天气很好，我们一起去公园散步，然后回家吃饭吧。"  # noqa: RUF001
    lines = [
        line for *_, c in read_back("vtt", written("vtt", spoken(text))) for line in c.split("\n")
    ]
    assert "".join(lines) == text
    assert max(map(len, lines)) <= 21


@needs_ffmpeg
@pytest.mark.parametrize("format", ["srt", "vtt"])
def test_markup_and_arrows_stay_text_for_ffmpeg_too(format, tmp_path):
    content = written(
        format, spoken(MARKUP), spoken("7", start_s=3700), spoken("end", start_s=3800)
    )
    ours = read_back(format, content)
    assert " ".join(text for *_, text in ours).split() == [*MARKUP.split(), "7", "end"]
    (path := tmp_path / f"in.{format}").write_text(content, "utf-8")
    # The encoder `text` leaves out whatever ffmpeg took for markup.
    convert = ["ffmpeg", "-v", "error", "-i", path, "-c:s", "text", "-f", "srt", "-"]
    theirs = read_back(
        "srt", subprocess.run(convert, capture_output=True, check=True).stdout.decode()
    )
    assert [cue[:2] for cue in theirs] == [pytest.approx(cue[:2], abs=0.011) for cue in ours]
    shown = [re.sub(r"\\([{}])", r"\1", cue[2]) for cue in theirs]  # it escapes braces itself
    assert [text.split() for text in shown] == [cue[2].split() for cue in ours]


def test_joiners_stay_and_what_could_steer_a_terminal_does_not():
    said = spoken("می\u200cروم \x1b[2J\x9b")
    assert written("text", said) == "می\u200cروم \\x1b[2J\\x9b\n"
    line = written("jsonl", said)
    assert (json.loads(line)["text"], "\x9b" in line) == (said.text, False)


def test_words_are_moved_out_of_pauses_and_past_what_was_muted():
    frames = [*range(500, 700), *range(900, 1000)]  # two seconds were muted
    speaking = np.r_[np.ones(50), np.zeros(100), np.ones(150)].astype(bool)
    given = [("one", 0, 0.4), ("two", 0.4, 1.9), ("three", 2.1, 2.5), ("late", 9, 9)]
    assert on_the_clock(given, frames, speaking, 100) == (
        ("one", 5.0, 5.4),
        ("two", 6.45, 6.9),
        ("three", 9.1, 9.5),
        ("late", 9.99, 10),
    )


def test_a_pause_that_opens_a_word_is_cut_off_and_a_stop_or_a_closing_pause_is_not():
    def start_of(steps):
        quiet = np.array([step == "." for step in steps])
        return without_opening_pause(Word("a", 0, 0.02 * len(steps)), quiet).start_s

    assert start_of("xx..........xxxxxx") == pytest.approx(0.24)
    assert start_of("xxxx....xxxxxx") == start_of("xxxxxxxxxxxx..........xx") == 0


def test_the_path_through_the_attention_is_the_best_of_all():
    scores = np.random.default_rng(0).standard_normal((4, 9))

    def total(starts):
        return sum(
            row[a:b].sum() for row, a, b in zip(scores, starts, [*starts[1:], 9], strict=True)
        )

    every = [(0, *rest) for rest in itertools.combinations_with_replacement(range(10), 3)]
    assert tuple(best_path(scores)) == max(every, key=total)


def test_a_language_is_kept_through_short_replies_and_changes_only_on_long_sure_speech():
    def languages(language, *utterances):
        for seconds, spanish in utterances:
            guesses = {"es": spanish, "en": 1 - spanish}
            yield language.choose(guesses, seconds)
            language.learn(guesses, seconds)

    heard = [(1.5, 0.7), (0.8, 0.3), (3, 0.9), (0.7, 0.01), (3, 0.02), (6, 0.02), (1, 0.9)]
    assert list(languages(StreamLanguage(), *heard)) == ["es"] * 5 + ["en"] * 2
    assert set(languages(StreamLanguage("en"), *heard)) == {"en"}
