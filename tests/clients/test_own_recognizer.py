"""`--recognizer module:Class`: a user's own recogniser in the commands."""

import json
import subprocess

import pytest
import soundfile

from tests.rigs.commands import refusal, streamfe
from tests.rigs.manual import ROOT, blocks, command_lines
from tests.rigs.server import COMPILE_S, STREAMFE, wait_until

COUNTER = """
class Rows:
    preset, count = "kaldi-mfcc", 0

    def feed(self, features):
        assert features.shape[1] == 13
        self.count += len(features)

    def finish(self):
        count, self.count = self.count, 0
        return f"{count} rows"
"""


@pytest.mark.slow
def test_following_a_name_waits_for_it_and_writes_each_cue_as_it_is_final(server, speech, tmp_path):
    from streamfe_clients.client import BlockingStream

    (tmp_path / "mine.py").write_text(COUNTER)
    flags = [
        "--url",
        server.ws_url,
        "--name",
        "late",
        "--recognizer",
        "mine:Rows",
        "-o",
        "live.srt",
    ]
    command, path = [*STREAMFE, "transcribe", *flags], tmp_path / "live.srt"
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=tmp_path) as listener:
        while b"waiting for it" not in (line := listener.stderr.readline()):
            assert line, "the transcriber exited"
        options = {"name": "late", "preset": "kaldi-mfcc", "detector": "learned"}
        with BlockingStream(server.ws_url, 16000, **options) as publisher:
            publisher.send(speech[:64000])
            wait_until(lambda: path.exists() and "rows" in path.read_text())
            list(publisher.process([]))
        assert listener.wait(COMPILE_S) == 0
    assert path.read_text().startswith("1\n00:00:00,")


@pytest.mark.slow
def test_the_recogniser_in_the_docs_works_in_both_commands(real_speech, tmp_path):
    pytest.importorskip("transformers")
    pytest.importorskip("jiwer")
    page = ROOT / "docs" / "recognizers.md"
    (source,) = blocks(page, "python")
    transcribe, evaluate = (line for line in command_lines(page) if "mine:Wav2Vec2" in line)
    assert len(source.splitlines()) < 30
    (tmp_path / "mine.py").write_text(source)
    soundfile.write(tmp_path / "talk.flac", real_speech[1], 16000)
    listing = "path\ttext\ntalk.flac\tHe was not an ill-disposed young man.\n"
    (tmp_path / "list.tsv").write_text(listing)
    streamfe(*transcribe, cwd=tmp_path)
    captions = (tmp_path / "talk.vtt").read_text()
    assert captions.startswith("WEBVTT\n\n00:00:00.") and "YOUNG MAN" in captions
    table = streamfe(*evaluate, "-j", 1, cwd=tmp_path).stdout
    assert ("as recorded" in table, "clean" in table) == (True, False)
    results = json.loads((tmp_path / "evaluation/results.json").read_text())["results"]
    assert results[0]["method"] == "baseline"
    assert all(row["errors"] <= 2 for row in results)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--recognizer vosk", "module:Class"),
        ("--recognizer absent:Rows", "No module named 'absent'"),
        ("--recognizer mine.py:Other", "has no class 'Other'"),
        ("--recognizer mine:Rows -p whisper", "takes the features of kaldi-mfcc"),
        ("-o out.doc", ".srt"),
        ("-o out.srt --format vtt", "contradicts"),
        ("-o a.wav --format srt", "is the input"),
    ],
)
def test_a_mistake_gets_advice_and_writes_nothing(tmp_path, speech, flags, advice):
    (tmp_path / "mine.py").write_text(COUNTER)
    soundfile.write(tmp_path / "a.wav", speech[:800], 16000)
    assert advice in refusal("transcribe", "a.wav", *flags.split(), cwd=tmp_path)
    assert not list(tmp_path.glob("out*"))


def test_what_a_users_recogniser_holds_is_let_go_at_the_exit(tmp_path, speech):
    """Otherwise its own files lose their ends, and PyTorch's GPU build prints a page of leaks."""
    goodbye = "\n    def __del__(self):\n        print('let go')\n\nRows.spare = Rows()\n"
    (tmp_path / "mine.py").write_text(COUNTER + goodbye)
    soundfile.write(tmp_path / "a.wav", speech[:800], 16000)
    said = streamfe("transcribe", "a.wav", "--recognizer", "mine:Rows", cwd=tmp_path).stdout
    assert said.count("let go") == 2
