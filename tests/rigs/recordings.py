"""Recordings that the ffmpeg program writes, and what it decodes from them."""

import os
import shutil
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import av
import numpy as np
import pytest

from streamfe.data import SAMPLE

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")

SECONDS = 3
# From version 63, FFmpeg's library leaves out what pads an MP4's last packet. The program that
# the tests compare with may be older.
_DROPS_MP4_PADDING = av.library_versions["libavformat"][0] >= 63
_PICTURE = "-f lavfi -i testsrc=size=64x48:rate=25:duration=3"
_FRAGMENTS = "-movflags empty_moov+default_base_moof -frag_duration 500000"
# ffmpeg's arguments for each kind of file. Its input is speech, mono at 16 kHz.
KINDS = {
    "s16.wav": "-f wav",
    "s24-stereo.wav": "-ac 2 -ar 44100 -c:a pcm_s24le -f wav",
    "u8.wav": "-c:a pcm_u8 -f wav",
    "f64.wav": "-c:a pcm_f64le -f wav",
    "mulaw.wav": "-ar 8000 -c:a pcm_mulaw -f wav",
    "adpcm.wav": "-c:a adpcm_ms -f wav",
    "g722.wav": "-c:a g722 -f wav",
    "g726.wav": "-ar 8000 -c:a g726 -f wav",
    "gsm.wav": "-ar 8000 -c:a libgsm_ms -f wav",
    "mp3.wav": "-c:a libmp3lame -f wav",
    "rf64.wav": "-rf64 always -f wav",
    "pcm.w64": "-f w64",
    "pcm.aiff": "-f aiff",
    "pcm.au": "-f au",
    "pcm.caf": "-f caf",
    "alac.caf": "-c:a alac -f caf",
    "s16.flac": "-f flac",
    "constant.mp3": "-f mp3",
    "variable.mp3": "-ac 2 -ar 44100 -q:a 4 -f mp3",
    "bare.mp3": "-q:a 4 -write_xing 0 -id3v2_version 0 -f mp3",
    "layer2.mp2": "-ar 48000 -f mp2",
    "adts.aac": "-f adts",
    "vorbis.ogg": "-c:a libvorbis -f ogg",
    "opus.ogg": "-ar 48000 -c:a libopus -f ogg",
    "flac.ogg": "-c:a flac -f ogg",
    "speex.ogg": "-c:a libspeex -f ogg",
    "aac.m4a": "-ar 44100 -f ipod",
    "index-first.m4a": "-movflags faststart -f ipod",
    "alac.m4a": "-c:a alac -f ipod",
    "fragments.mp4": f"{_FRAGMENTS} -f mp4",
    "opus.webm": "-ar 48000 -c:a libopus -f webm",
    "wideband.webm": "-c:a libopus -f webm",
    "vorbis.webm": "-c:a libvorbis -f webm",
    "surround.mka": "-ac 8 -c:a flac -f matroska",
    "wma.wma": "-c:a wmav2 -f asf",
    "ac3.ac3": "-ar 48000 -f ac3",
    "eac3.eac3": "-ar 48000 -f eac3",
    "wavpack.wv": "-f wv",
    "tta.tta": "-f tta",
    "video.mp4": f"{_PICTURE} -c:v mpeg4 -f mp4",
    "video.mov": f"{_PICTURE} -c:v mjpeg -c:a pcm_s16le -f mov",
    "video.3gp": f"{_PICTURE} -c:v mpeg4 -c:a aac -f 3gp",
    "video.mkv": f"{_PICTURE} -c:v mpeg4 -ar 48000 -c:a ac3 -f matroska",
    "video.avi": f"{_PICTURE} -c:v mpeg4 -c:a libmp3lame -f avi",
    "video.ogv": f"{_PICTURE} -c:v libtheora -c:a libvorbis -f ogg",
    "video.wmv": f"{_PICTURE} -c:v wmv2 -c:a wmav2 -f asf",
    "video.flv": f"{_PICTURE} -c:a aac -f flv",
    "video.ts": f"{_PICTURE} -c:a aac -f mpegts",
    "video.m2ts": f"{_PICTURE} -ar 48000 -c:a ac3 -mpegts_m2ts_mode 1 -f mpegts",
    "video.mpg": f"{_PICTURE} -ar 44100 -f mpeg",
}


@cache
def recording(arguments, start=1, *, piped=False):
    """Speech from `start` seconds into the bundled sample. None if it cannot go to a pipe."""
    source = ["-ss", str(start), "-t", str(SECONDS), "-i", SAMPLE]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording")
        command = ["ffmpeg", "-v", "error", *source, *KINDS.get(arguments, arguments).split()]
        done = subprocess.run(
            [*command, "-" if piped else path], capture_output=True, stdin=subprocess.DEVNULL
        )
        if piped:
            return None if done.returncode else done.stdout
        assert done.returncode == 0, done.stderr
        return path.read_bytes()


@cache
def decoded(data, *arguments):
    """What ffmpeg decodes: interleaved float32, and empty if it refuses the file."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "recording")).write_bytes(data)
        command = ["ffmpeg", "-v", "quiet", "-i", path, *arguments, "-f", "f32le", "-"]
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        samples = np.frombuffer(done.stdout, "<f4")
        is_whole_mp4 = data[4:8] == b"ftyp" and b"elst" in data and b"moof" not in data
        if is_whole_mp4 and _DROPS_MP4_PADDING and len(samples):
            return samples[: _stated_values(path, arguments)]
    return samples


def _stated_values(path, arguments):
    """Samples times channels, as an MP4's edit list states them."""
    entries = ["-select_streams", "a:0", "-show_entries", "stream=sample_rate,channels,duration"]
    line = subprocess.check_output(["ffprobe", "-v", "quiet", *entries, "-of", "csv=p=0", path])
    rate, channels, seconds = map(float, line.split(b",")[:3])
    if "-ar" in arguments:
        rate = int(arguments[arguments.index("-ar") + 1])
    return round(seconds * rate) * int(channels)


@contextmanager
def pipe_of(data, piece=1001):
    """A real pipe that delivers the bytes in pieces which end inside samples."""
    reader, writer = os.pipe()

    def feed():
        with suppress(BrokenPipeError), os.fdopen(writer, "wb", buffering=0) as file:
            for start in range(0, len(data), piece):
                file.write(data[start : start + piece])

    threading.Thread(target=feed, daemon=True).start()
    with os.fdopen(reader, "rb") as file:
        yield file
