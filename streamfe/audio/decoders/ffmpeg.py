"""Compressed audio and the sound of videos, through FFmpeg's libraries (PyAV).

FFmpeg can follow a file's references to other files and to URLs. Here it gets an open file with no
name, one demuxer that we chose, no protocols and only audio decoders, so it can reach nothing else.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, groupby, islice
from types import SimpleNamespace
from typing import IO, Any

import av

from streamfe.audio.containers.parts import Part
from streamfe.audio.decoders.pieces import Form, Piece
from streamfe.audio.pcm import MAX_CHANNELS
from streamfe.audio.report import Report

MAX_FAILED_PACKETS = 10_000

_JITTER_S = 0.1  # timestamps of sound recordings wander by less than this
_DURATION_SLACK_S = 0.25  # a stated duration may include a codec's delay and padding
_TRAILER_BYTES = 4096
# Of other formats, FFmpeg only estimates the duration, or `containers` has checked the length.
_STATE_A_DURATION = ("ape", "flv", "mov", "mxf", "rm", "tta", "wv")
_HAVE_CHECKSUMS = ("ac3", "ape", "eac3", "flac", "tta", "wavpack")
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is given this argument.
# Later versions accept such tags, and not the argument.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def decode(file: IO[bytes], part: Part, report: Report, rate: int | None) -> Iterator[Piece]:
    """The main audio track as floats, at `rate` or else at its own."""
    demuxer = part.format.demuxer
    open_ended = demuxer == "wav" and not part.extent.states_length
    try:
        with opened(
            _nameless(file), demuxer, {"ignore_length": "1"} if open_ended else {}
        ) as container:
            track = main_track(container, part.format.name, report)
            packets = _packets(container, track, part, report)
            yield from decode_packets(packets, track, demuxer, report, rate)
    except av.FFmpegError as error:
        raise _undecodable(part.format.name, report, error.strerror) from None


def opened(file: Any, demuxer: str, options: dict[str, str]) -> Any:
    allowed = {
        "format_whitelist": demuxer,
        "protocol_whitelist": "none",
        "codec_whitelist": _audio_decoders(),
    }
    return av.open(file, "r", demuxer, container_options=options | allowed, **_ANY_TAGS)


def demux(container: Any, *tracks: Any) -> Iterator[Any]:
    """The packets that hold data, of these tracks or else of all."""
    # After the last packet, PyAV may trip over a track that the file's start did not announce.
    with suppress(IndexError):
        yield from (packet for packet in container.demux(*tracks) if packet.size)


def decode_packets(
    packets: Iterator[Any], track: Any, demuxer: str, report: Report, rate: int | None = None
) -> Iterator[Piece]:
    if demuxer == "matroska" and track.codec_context.name == "opus":
        packets = _with_own_pre_skip(packets)
    return _pieces(_frames(packets, track, report), rate)


@cache
def _audio_decoders() -> str:
    names = []
    for name in av.codecs_available:
        with suppress(ValueError):  # it is only an encoder
            if av.Codec(name, "r").type == "audio":
                names.append(name)
    return ",".join(names)


def _nameless(file: IO[bytes]) -> Any:
    def seek(offset: int, whence: int) -> int:
        try:
            file.seek(offset, whence)
        except (ValueError, OverflowError, OSError):  # a damaged header may point anywhere
            return -1
        return file.tell()

    file.seek(0, os.SEEK_END)  # forgets what was buffered before libsndfile moved the descriptor
    file.seek(0)
    return SimpleNamespace(read=file.read, tell=file.tell, seek=seek)


def _undecodable(format_name: str, report: Report, cause: object) -> Exception:
    return report.error(
        f"is truncated, damaged or in an unsupported encoding ({format_name}: {cause}): "
        "see whether `ffmpeg -i FILE out.wav` can convert it"
    )


def main_track(container: Any, format_name: str, report: Report) -> Any:
    tracks = container.streams.audio
    if not tracks:
        if container.streams.video:
            raise report.error("is a video with no audio track")
        raise _undecodable(format_name, report, "no audio track was found")
    track = next((t for t in tracks if t.disposition & av.stream.Disposition.default), tracks[0])
    if track.codec_context is None:
        raise _undecodable(format_name, report, "there is no decoder for its audio")
    if len(tracks) > 1:
        report.notice(
            f"has {len(tracks)} audio tracks, and only track {tracks.index(track)} was read: "
            "take another out with `ffmpeg -i FILE -map 0:a:NUMBER out.wav`, counting from 0"
        )
    return track


def _packets(container: Any, track: Any, part: Part, report: Report) -> Iterator[Any]:
    """The track's packets. Those of all tracks show whether the demuxer stopped early."""
    ticks_s = [float(stream.time_base or 0) for stream in container.streams]
    size = part.extent.end - part.start
    track_s = (track.duration or 0) * ticks_s[track.index]  # often only the whole file has one
    stated_s = track_s or (container.duration or 0) / av.time_base
    reached_s, reached_byte, position = 0.0, 0, 0
    try:
        for packet in demux(container):
            index = packet.stream.index
            if packet.pts is not None and (index == track.index or not track_s):
                reached_s = max(reached_s, (packet.pts + (packet.duration or 0)) * ticks_s[index])
            position = (packet.pos or position) + packet.size
            reached_byte = max(reached_byte, position)
            if index == track.index:
                if packet.is_corrupt and not part.extent.checked:
                    report.notice("is damaged or cut off: what cannot be decoded is left out")
                yield packet
    except av.FFmpegError:
        report.check_length(size, reached_byte, "readable bytes")
    is_stated = part.format.demuxer in _STATE_A_DURATION and part.extent.states_length
    if is_stated and reached_s < stated_s - _DURATION_SLACK_S:
        report.check_length(stated_s, reached_s, "s")
    if not part.extent.checked and size - reached_byte > max(_TRAILER_BYTES, size // 50):
        report.notice(f"has {size - reached_byte} bytes at its end that were not decoded")


def _with_own_pre_skip(packets: Iterator[Any]) -> Iterator[Any]:
    """Leaves it to Opus's own header how many samples to drop at the start.

    FFmpeg attaches a count to the first packet, which is too low unless the track declares 48 kHz.
    """
    for first in islice(packets, 1):
        yield av.Packet(bytes(first))
    yield from packets


def _frames(packets: Iterable[Any], track: Any, report: Report) -> Iterator[Any]:
    """Decodes past damage, and tells of the first packet that fails and of holes."""
    tick_s, done_s, due_s = float(track.time_base or 0), 0.0, math.inf
    decoder, failures = track.codec_context, 0
    if decoder.name in _HAVE_CHECKSUMS:  # by default they conceal damage without a sign
        decoder.options = {"err_detect": "crccheck+explode"}
    for packet in chain(packets, [None]):  # None asks for what the decoder still holds
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError:
            frames, failures = [], failures + 1
            if failures == 1:
                report.damage(f"is damaged at {done_s:.1f} s", "what cannot be decoded is left out")
            elif failures > MAX_FAILED_PACKETS:
                raise report.error(f"has over {MAX_FAILED_PACKETS} damaged packets") from None
        for frame in frames:
            if not (frame.sample_rate > 0 and 1 <= frame.layout.nb_channels <= MAX_CHANNELS):
                raise report.error(f"is damaged, or has more than {MAX_CHANNELS} channels")
            start_s = due_s if frame.pts is None else frame.pts * tick_s
            if start_s > due_s + _JITTER_S:
                report.hole(start_s - due_s, done_s)
            seconds = frame.samples / frame.sample_rate
            done_s, due_s = done_s + seconds, start_s + seconds
            yield frame


def _pieces(frames: Iterable[Any], rate: int | None) -> Iterator[Piece]:
    """A broadcast may change its rate or channels, and each run of frames needs a new converter."""
    for _, run in groupby(frames, lambda f: (f.sample_rate, f.layout.name, f.format.name)):
        converter = av.AudioResampler("flt", rate=rate)
        for frame in chain(run, [None]):
            if frame is not None:
                frame.pts = None  # the converter must not act on timestamps
            for floats in converter.resample(frame):
                form = Form(floats.sample_rate, floats.layout.nb_channels)
                yield Piece(form, floats.to_ndarray().reshape(-1, form.channels))
