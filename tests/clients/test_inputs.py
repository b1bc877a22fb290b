"""The flags that say what to read of a file mean the same in every command."""

import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

from streamfe_clients.cli import main
from tests.rigs.recordings import needs_ffmpeg

pytestmark = [needs_ffmpeg, pytest.mark.slow]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs one in this process and in an empty folder, and gives its stdout."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["streamfe", *words])
        with pytest.raises(SystemExit) as exit:
            main()
        out, err = capsys.readouterr()
        assert exit.value.code == 0, err
        return out

    return command


def ffmpeg(arguments):
    subprocess.run(["ffmpeg", "-v", "error", *arguments.split()], check=True)


@pytest.mark.parametrize(
    "name", ["clean", "extract", "segment", "stream", "transcribe", "evaluate"]
)
def test_a_track_and_a_telephones_encoding_give_what_ffmpegs_decoding_gives(
    name, command, real_speech, request
):
    if name in ("transcribe", "evaluate"):
        pytest.importorskip("pocketsphinx")
        pytest.importorskip("jiwer")
    remote = ["--url", request.getfixturevalue("server").ws_url] if name == "stream" else []
    soundfile.write("talk.flac", real_speech[1], 16000)
    ffmpeg("-i talk.flac -ar 16000 -f g722 call.bin")
    ffmpeg("-f g722 -i call.bin decoded.wav")
    ffmpeg("-f lavfi -i sine=d=1 -i decoded.wav -map 0 -map 1 -c:a flac two.mkv")

    def result(source, *flags):
        if name == "evaluate":
            said = "He was not an ill-disposed young man."
            Path("list.tsv").write_text(f"path\ttext\n{source}\t{said}\n")
            return command(name, "list.tsv", "--methods", "baseline", "-j", "1", *flags)
        if name in ("segment", "transcribe"):
            return command(name, source, *flags).replace(f"\n{Path(source).stem},", "\n")
        output = "out.raw" if name == "clean" else "out.npy"
        command(name, source, "-o", output, *flags, *remote)
        return Path(output).read_bytes()

    expected = result("decoded.wav")
    assert len(expected) > 20 and result("two.mkv", "--track", "1") == expected
    if name != "evaluate":  # its --encoding is that of the list
        assert result("call.bin", "--encoding", "g722") == expected
