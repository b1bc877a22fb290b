"""Real recognisers on the features."""

import io
import json
import os
import pty
import select
import subprocess

import numpy as np
import pytest
import soundfile

from streamfe import PRESETS, FrontEnd
from streamfe.data import SAMPLE
from streamfe.errors import OptionError
from streamfe.presets import resolve
from streamfe_clients.evaluation.listing import words
from streamfe_clients.recognizers.choice import Choice
from streamfe_clients.recognizers.whisper import without_loop
from tests.rigs.commands import refusal, streamfe
from tests.rigs.server import COMPILE_S, STREAMFE, wait_until

pytest.importorskip("pocketsphinx")
jiwer = pytest.importorskip("jiwer")

SAID = [
    "good morning and welcome to the station",
    "the next train to the city leaves in ten minutes",
    "please keep your bags with you at all times",
    "the weather today will be cold and clear with a light wind from the north",
    "we hope that you have a pleasant journey",
]
TINY = ["--whisper-model", "openai/whisper-tiny", "--language", "en"]


def error_rate(lines):
    return jiwer.wer(" ".join(SAID), words(" ".join(lines)).replace("10", "ten"))


@pytest.mark.parametrize("preset", ["neural", "sphinx"])
def test_a_file_gives_a_line_for_each_sentence(preset):
    lines = streamfe("transcribe", SAMPLE, "--preset", preset, "--times").stdout.splitlines()
    starts, ends, texts = zip(*(line.split("\t") for line in lines), strict=True)
    assert len(texts) == len(SAID)
    assert error_rate(texts) < 0.2
    assert np.all(np.diff(np.array([starts, ends], float).T.ravel()) >= 0)


@pytest.mark.parametrize(("preset", "flags"), [("robust", []), ("whisper", TINY)])
def test_a_server_a_publisher_and_a_transcriber_as_three_processes(
    server, preset, flags, real_speech
):
    if preset == "whisper":
        pytest.importorskip("transformers")
    said = "had he married a more amiable woman he might have been made still more respectable"
    said += " than he was"
    audio = real_speech[3].tobytes()
    name = ["--url", server.ws_url, "--name", preset]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    publish = [*STREAMFE, "stream", "-", "--sample-rate", "16000", "--preset", preset, *name]
    with subprocess.Popen(publish, **pipes) as publisher:
        publisher.stdin.write(bytes(32000))  # it connects once it has seen that this is no header
        publisher.stdin.flush()
        wait_until(lambda: preset in server.get("/v1/streams").text)
        with subprocess.Popen([*STREAMFE, "transcribe", *name, *flags], **pipes) as listener:
            while b"following" not in (line := listener.stderr.readline()):
                assert line, "the transcriber exited"
            publisher.communicate(audio, COMPILE_S)
            text, complaints = listener.communicate(timeout=COMPILE_S)
    assert (publisher.returncode, listener.returncode) == (0, 0), complaints
    assert jiwer.wer(said, words(text.decode())) < 0.35


@pytest.mark.parametrize(
    "flags", [[], ["--recognizer", "whisper", *TINY]], ids=["sphinx", "whisper"]
)
def test_a_file_with_a_muted_stretch_gives_the_same_lines_through_a_server(
    server, speech, flags, tmp_path
):
    pytest.importorskip("transformers" if flags else "pocketsphinx")
    audio = np.r_[speech[:80000], np.zeros(6000, np.int16), speech[80000:]]
    soundfile.write(path := tmp_path / "muted.wav", audio, 16000)
    local = streamfe("transcribe", path, "--times", *flags).stdout
    assert streamfe("transcribe", path, "--times", *flags, "--url", server.ws_url).stdout == local
    assert error_rate(line.split("\t")[2] for line in local.splitlines()) < 0.2


def test_whisper_may_write_as_many_tokens_as_bengali_needs(monkeypatch):
    torch = pytest.importorskip("torch")
    pytest.importorskip("transformers")
    from streamfe_clients.recognizers.whisper import Whisper

    whisper, limits = Whisper(PRESETS["whisper"], "openai/whisper-tiny"), []

    def generate(_features, max_new_tokens, **_):
        limits.append(max_new_tokens)
        return torch.arange(100, 100 + min(25 * 10, max_new_tokens))[None]

    monkeypatch.setattr(whisper._network, "generate", generate)
    whisper.feed(np.zeros((1000, 80), np.float32))
    whisper.finish()
    assert limits[0] > 25 * 10


@pytest.mark.parametrize(
    ("recognizer", "preset", "given", "expected"),
    [
        (None, None, {}, ("neural-2", "wpe")),
        ("whisper", None, {}, ("whisper", "wpe")),
        (None, None, {"dereverb": "none"}, ("neural-2", "none")),
        (None, None, {"model": "paper"}, ("robust", None)),
        (None, "neural", {}, ("neural", None)),
    ],
)
def test_the_best_front_end_yields_to_the_users_choice(recognizer, preset, given, expected):
    preset, options = Choice(recognizer).front_end(preset, given)
    assert (preset, options.get("dereverb")) == expected


@pytest.mark.parametrize(
    ("name", "preset", "given", "detector"),
    [
        ("whisper", None, {}, "learned-2"),
        (None, "robust", {}, "learned-2"),
        (None, "sphinx", {}, "learned-2"),
        ("whisper", None, {"detector": "learned"}, "learned"),
        (None, "robust", {"detector_model": "mine.sfd"}, "learned"),
        (None, "voice", {"detector_model": "mine.sfd"}, PRESETS["voice"].detector),
        (None, "robust-2", {}, "learned"),
    ],
)
def test_the_newest_detector_listens_unless_it_would_change_what_was_asked_for(
    name, preset, given, detector
):
    assert resolve(*Choice(name).front_end(preset, given)).detector == detector


def test_a_terminal_shows_words_before_the_utterance_ends(speech):
    wav = io.BytesIO()
    soundfile.write(wav, speech, 16000, format="WAV")
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "200"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": theirs}
    with subprocess.Popen([*STREAMFE, "transcribe", "-"], env=environment, **pipes) as process:
        os.close(theirs)
        process.stdin.write(wav.getvalue()[: 2 * 40000])  # into the first sentence
        process.stdin.flush()
        shown = b""
        while b"morning" not in shown:
            assert select.select([ours], [], [], COMPILE_S)[0], shown
            shown += os.read(ours, 4096)
        assert not select.select([process.stdout], [], [], 0)[0]
        process.kill()
    os.close(ours)


def test_a_loop_of_whispers_is_cut_to_its_first_time_and_a_few_repeats_are_not():
    assert without_loop([1, 2] + [7, 8, 9] * 20) == [1, 2, 7, 8, 9]
    assert without_loop([1, 2] + [7] * 5) is None


def test_a_looping_whisper_is_cut_short_with_a_notice(monkeypatch, caplog):
    torch = pytest.importorskip("torch")
    pytest.importorskip("transformers")
    from streamfe_clients.recognizers.whisper import Hearing, Whisper

    whisper = Whisper(PRESETS["whisper"], "openai/whisper-tiny")
    phrase = whisper._tokenizer.encode(" thank you", add_special_tokens=False)
    monkeypatch.setattr(whisper._network, "generate", lambda *_, **__: torch.tensor([phrase * 99]))
    monkeypatch.setattr(Hearing, "is_speech", True)
    whisper.feed(np.zeros((100, 80), np.float32))
    assert whisper.finish() == "thank you"
    assert "loop" in caplog.text


def test_features_that_a_recogniser_cannot_use_are_refused():
    from streamfe_clients.recognizers.sphinx import PocketSphinx

    with pytest.raises(OptionError, match="robust, neural or sphinx"):
        PocketSphinx(PRESETS["kaldi-mfcc"])
    assert "needs the preset whisper" in refusal(
        "transcribe", SAMPLE, "--recognizer", "whisper", "--preset", "robust"
    )
    assert "cannot read" in refusal("transcribe", SAMPLE, "--lm", __file__)


def test_a_missing_extra_is_named(tmp_path):
    for module in ("pocketsphinx", "torch"):
        (tmp_path / f"{module}.py").write_text("raise ModuleNotFoundError")
    paths = [str(tmp_path), os.environ.get("PYTHONPATH", "")]
    hidden = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    assert '".[pocketsphinx]"' in refusal("transcribe", SAMPLE, env=hidden)
    assert '".[whisper]"' in refusal("transcribe", SAMPLE, "--recognizer", "whisper", env=hidden)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [[], ["--recognizer", "whisper", *TINY]], ids=["sphinx", "whisper"]
)
def test_words_have_the_recordings_times_across_a_muted_stretch(real_speech, flags, tmp_path):
    pytest.importorskip("transformers" if flags else "pocketsphinx")
    from benchmarks.captions import forced_alignment
    from streamfe_clients.recognizers.sphinx import new_decoder

    said = {
        1: "he was not an ill disposed young man",
        4: "he might even have been made amiable himself",
    }
    audio, starts = np.empty(0, np.int16), {}
    for index, text in said.items():
        audio = np.r_[audio, np.zeros(14000, np.int16)]
        aligned = forced_alignment(new_decoder(), real_speech[index] / 32768, text)
        starts |= {word: len(audio) / 16000 + start for word, start, _ in aligned}
        audio = np.r_[audio, real_speech[index]]
    soundfile.write(tmp_path / "in.wav", audio, 16000)
    streamfe("transcribe", tmp_path / "in.wav", "-o", tmp_path / "out.jsonl", *flags)
    lines = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    heard = {words(w["word"]): w["start"] for line in lines for w in line["words"]}
    for word in ("not", "young", "man", "he", "might", "even", "himself"):
        assert heard[word] == pytest.approx(starts[word], abs=0.2), word


@pytest.mark.slow
def test_whisper_gives_no_words_for_a_bell():
    pytest.importorskip("transformers")
    from streamfe_clients.recognizers.whisper import Whisper

    seconds = np.arange(12000) / 16000
    bell = 0.3 * np.sin(2 * np.pi * 880 * seconds) * np.exp(-5 * seconds)
    whisper, rows = (
        Whisper(PRESETS["whisper"], "openai/whisper-tiny"),
        FrontEnd("whisper").push(bell),
    )
    assert whisper.hear(rows.features).text
    whisper.feed(rows.features)
    assert (whisper.finish(), whisper.words()) == ("", [])
