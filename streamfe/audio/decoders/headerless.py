"""The telephone codecs, which have no header. They are decoded as they arrive."""

import tempfile
from collections.abc import Iterator
from types import SimpleNamespace

import av

from streamfe.audio.decoders import ffmpeg
from streamfe.audio.decoders.libsndfile import UnseekableSound
from streamfe.audio.decoders.pieces import Form, Piece
from streamfe.audio.decoders.plain import ByteStream
from streamfe.audio.report import Report
from streamfe.audio.wav import PcmLayout

_G726_OPTIONS = {"code_size": "4", "sample_rate": "8000"}


def decode(stream: ByteStream, layout: PcmLayout, report: Report) -> Iterator[Piece]:
    if layout.encoding == "vox":
        yield from _decode_vox(stream, layout.sample_rate)
        return
    demuxer, file = layout.encoding, SimpleNamespace(read=stream.read_some)
    options = ffmpeg.HASTY | (_G726_OPTIONS if demuxer.startswith("g726") else {})
    try:
        with ffmpeg.opened(file, demuxer, options) as container:
            for form, samples in ffmpeg.decode_as_it_comes(container, demuxer, None, report):
                yield Piece(form._replace(piped=stream.piped), samples)
    except av.FFmpegError:
        report.notice(f"ends inside a frame of {demuxer}: it was cut off, or has another encoding")


def _decode_vox(stream: ByteStream, rate: int) -> Iterator[Piece]:
    """FFmpeg lacks this one, and libsndfile needs a whole file."""
    form = Form(rate, 1)
    with tempfile.TemporaryFile() as copy:
        while data := stream.read_some(1 << 20):
            copy.write(data)
        copy.seek(0)
        with UnseekableSound(copy, "r", rate, 1, "VOX_ADPCM", format="RAW") as sound:
            while len(block := sound.read(form.block_size(), dtype="float32", always_2d=True)):
                yield Piece(form, block)
