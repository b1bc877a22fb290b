"""Compressed audio and the sound of videos, through FFmpeg's libraries (PyAV).

FFmpeg can follow a file's references to other files and to URLs. Here it gets an open file with no
name, one demuxer that we chose, no protocols and only audio decoders, so it can reach nothing else.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import IO, Any

import av

from streamfe.audio.containers.parts import Part
from streamfe.audio.decoders.packets import decode_packets, speakers_of
from streamfe.audio.decoders.pieces import Piece
from streamfe.audio.decoders.tracks import Track, choose_track
from streamfe.audio.report import Report
from streamfe.audio.surround import Speakers

# Without these options, FFmpeg would hold back a stream's first seconds to learn about its tracks.
HASTY = {"probesize": "32", "analyzeduration": "1", "fpsprobesize": "0"}

_DURATION_SLACK_S = 0.25  # a stated duration may include a codec's delay and padding
_TRAILER_BYTES = 4096
# Of other formats, FFmpeg only estimates the duration, or `containers` has checked the length.
_STATE_A_DURATION = ("ape", "flv", "mov", "mxf", "rm", "tta", "wv")
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is given this argument.
# Later versions accept such tags, and not the argument.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)


def decode(
    file: IO[bytes], part: Part, wanted: Track, report: Report, rate: int | None
) -> Iterator[Piece]:
    """One audio track as floats, at `rate` or else at its own."""
    demuxer = part.format.demuxer
    open_ended = demuxer == "wav" and not part.extent.states_length
    try:
        with opened(
            _without_name(file), demuxer, {"ignore_length": "1"} if open_ended else {}
        ) as container:
            track = _audio_track(container, wanted, part.format.name, report)
            packets = _packets(container, track, part, report)
            yield from decode_packets(packets, track, demuxer, report, rate)
    except av.FFmpegError as error:
        raise _undecodable(part.format.name, report, error.strerror) from None


def decode_as_it_comes(
    container: Any, demuxer: str, wanted: Track, report: Report
) -> Iterator[Piece]:
    """The same for an open container that cannot seek, and has no length to check."""
    track = _audio_track(container, wanted, demuxer, report)
    return decode_packets(_demux(container), track, demuxer, report)


def speakers_in(file: IO[bytes], demuxer: str) -> Speakers:
    """The channel layout that a file's header states, which libsndfile does not give."""
    with (
        suppress(av.FFmpegError, IndexError),
        opened(_without_name(file), demuxer, {}) as container,
    ):
        if decoder := container.streams.audio[0].codec_context:
            return speakers_of(decoder.layout)
    return ()


def opened(file: Any, demuxer: str, options: dict[str, str]) -> Any:
    allowed = {
        "format_whitelist": demuxer,
        "protocol_whitelist": "none",
        "codec_whitelist": _audio_decoders(),
    }
    return av.open(file, "r", demuxer, container_options=options | allowed, **_ANY_TAGS)


def _demux(container: Any) -> Iterator[Any]:
    """The packets that hold data, of all tracks."""
    # After the last packet, PyAV may trip over a track that the file's start did not announce.
    with suppress(IndexError):
        yield from (packet for packet in container.demux() if packet.size)


@cache
def _audio_decoders() -> str:
    names = []
    for name in av.codecs_available:
        with suppress(ValueError):  # it is only an encoder
            if av.Codec(name, "r").type == "audio":
                names.append(name)
    return ",".join(names)


def _without_name(file: IO[bytes]) -> Any:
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


def _audio_track(container: Any, wanted: Track, format_name: str, report: Report) -> Any:
    tracks = container.streams.audio
    if not tracks:
        if container.streams.video:
            raise report.error("is a video with no audio track")
        raise _undecodable(format_name, report, "no audio track was found")
    defaults = (n for n, t in enumerate(tracks) if t.disposition & av.stream.Disposition.default)
    languages = [track.language or "" for track in tracks]
    track = tracks[choose_track(wanted, languages, next(defaults, 0), report)]
    if track.codec_context is None:
        raise _undecodable(format_name, report, "there is no decoder for its audio")
    return track


def _packets(container: Any, track: Any, part: Part, report: Report) -> Iterator[Any]:
    """The packets of all tracks. They show whether the demuxer stopped early."""
    ticks_s = [float(stream.time_base or 0) for stream in container.streams]
    size = part.extent.end - part.start
    track_s = (track.duration or 0) * ticks_s[track.index]  # often only the whole file has one
    stated_s = track_s or (container.duration or 0) / av.time_base
    reached_s, reached_byte, position = 0.0, 0, 0
    try:
        for packet in _demux(container):
            index = packet.stream_index
            if packet.pts is not None and (index == track.index or not track_s):
                reached_s = max(reached_s, (packet.pts + (packet.duration or 0)) * ticks_s[index])
            position = (packet.pos or position) + packet.size
            reached_byte = max(reached_byte, position)
            if index == track.index and packet.is_corrupt and not part.extent.checked:
                report.damage("is damaged or cut off")
            yield packet
    except av.FFmpegError:
        report.check_length(size, reached_byte, "readable bytes")
    is_stated = part.format.demuxer in _STATE_A_DURATION and part.extent.states_length
    if is_stated and reached_s < stated_s - _DURATION_SLACK_S:
        report.check_length(stated_s, reached_s, "s")
    if not part.extent.checked and size - reached_byte > max(_TRAILER_BYTES, size // 50):
        report.notice(f"has {size - reached_byte} bytes at its end that were not decoded")
