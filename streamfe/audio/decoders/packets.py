"""From the packets of one of FFmpeg's tracks to samples, on the recording's clock."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import av

from streamfe.audio.clock import SHORTEST_HOLE_S, Clock, Repeats, origin_of
from streamfe.audio.decoders.pieces import Form, Piece, silence
from streamfe.audio.pcm import MAX_CHANNELS
from streamfe.audio.report import Jump, Report
from streamfe.audio.surround import Speakers

MAX_FAILED_PACKETS = 10_000

_HAVE_CHECKSUMS = ("ac3", "ape", "eac3", "flac", "tta", "wavpack")
# The formats that store timestamps. For the others, FFmpeg makes them up from bytes or samples.
_COUNT_FROM_ZERO = ("matroska", "mov", "ogg")
_MAY_RESTART = ("mpeg", "mpegts")
_ROUGHLY_TIMED = ("asf", "avi", "rm")
_KEEP_TIME = (*_COUNT_FROM_ZERO, *_MAY_RESTART, *_ROUGHLY_TIMED, "flac", "flv", "mxf", "nut")
_SHORTEST_ROUGH_HOLE_S = 0.1
_REMEMBERED_IF_RESTARTING = 32  # a recording that is joined to itself is no repeated packet
_AMR = {"amrnb": (8000, 8), "amrwb": (16000, 9)}  # the rate, and the first type that is no speech
_LONGEST_AMR_PAUSE_BYTES = 6
_AMR_FRAMES_A_SECOND = 50

Frames = list[Any]  # what one packet decodes to


def decode_packets(
    packets: Iterable[Any], track: Any, demuxer: str, report: Report, rate: int | None = None
) -> Iterator[Piece]:
    """Floats, at `rate` or else at the track's own. `packets` may be of any track."""
    first_s, packets = _first_time(packets, track)
    if demuxer in _KEEP_TIME:
        restarts = demuxer in _MAY_RESTART
        repeats = Repeats(report, _REMEMBERED_IF_RESTARTING) if restarts else Repeats(report)
        packets = (p for p in packets if p.pts is None or not repeats.has_seen(p.pts, bytes(p)))
    if demuxer in _MAY_RESTART:
        packets = map(_without_guessed_time, packets)
    if demuxer == "matroska" and track.codec_context.name == "opus":
        packets = _with_own_pre_skip(packets)
    if first_s is not None and demuxer in _COUNT_FROM_ZERO:
        first_s = origin_of(first_s, report)
    items = _on_the_clock(_decoded(packets, track, report), track, demuxer, first_s, report)
    return _pieces(items, rate, report)


def speakers_of(layout: Any) -> Speakers:
    return tuple(channel.name for channel in layout.channels) if layout.nb_channels > 2 else ()


def _first_time(packets: Iterable[Any], track: Any) -> tuple[float | None, Iterator[Any]]:
    """The earliest timestamp of any track, since sound may begin late, and this track's packets."""
    packets, first_s = iter(packets), None
    for packet in packets:
        if packet.pts is not None and packet.stream.type in ("audio", "video"):
            seconds = packet.pts * float(packet.stream.time_base or 0)
            first_s = seconds if first_s is None else min(first_s, seconds)
        if packet.stream_index == track.index:
            return first_s, chain([packet], (p for p in packets if p.stream_index == track.index))
    return None, packets


def _without_guessed_time(packet: Any) -> Any:
    """MPEG streams stamp only the first of a run of packets, and only that has a position.

    FFmpeg's guesses for the rest are wrong once the sample rate has changed.
    """
    if packet.pos is None:
        packet.pts = packet.dts = None
    return packet


def _with_own_pre_skip(packets: Iterator[Any]) -> Iterator[Any]:
    """Leaves it to Opus's own header how many samples to drop at the start.

    FFmpeg attaches a count to the first packet, which is too low unless the track declares 48 kHz.
    """
    for first in islice(packets, 1):
        bare = av.Packet(bytes(first))
        bare.pts = first.pts
        yield bare
    yield from packets


def _decoded(packets: Iterable[Any], track: Any, report: Report) -> Iterator[Frames]:
    """Decodes past damage, and tells of the first packet that fails."""
    decoder, failures = track.codec_context, 0
    if decoder.name in _HAVE_CHECKSUMS:  # by default they conceal damage without a sign
        decoder.options = {"err_detect": "crccheck+explode"}
    amr = _AMR.get(decoder.name)
    for packet in chain(packets, [None]):  # None asks for what the decoder still holds
        try:
            frames = (amr and _amr_pause(packet, *amr, report)) or decoder.decode(packet)
        except av.FFmpegError:
            frames, failures = [], failures + 1
            if failures == 1:
                report.damage(f"is damaged at {report.played_s:.1f} s")
            elif failures > MAX_FAILED_PACKETS:
                raise report.error(f"has over {MAX_FAILED_PACKETS} damaged packets") from None
        for frame in frames:
            if not (frame.sample_rate > 0 and 1 <= frame.layout.nb_channels <= MAX_CHANNELS):
                raise report.error(f"is damaged, or has more than {MAX_CHANNELS} channels")
        if frames:
            yield frames


def _amr_pause(packet: Any, rate: int, first_pause_type: int, report: Report) -> Frames:
    """Silence for a frame of comfort noise or of no data (RFC 4867), which FFmpeg cannot decode."""
    if packet is None or packet.size > _LONGEST_AMR_PAUSE_BYTES:
        return []
    if bytes(packet)[0] >> 3 & 15 not in (first_pause_type, 14, 15):
        return []
    report.notice("has pauses that were stored as comfort noise: they are read as silence")
    frame = av.AudioFrame("fltp", "mono", rate // _AMR_FRAMES_A_SECOND)
    frame.planes[0].update(bytes(frame.planes[0].buffer_size))
    frame.sample_rate, frame.pts = rate, packet.pts
    return [frame]


def _on_the_clock(
    decoded: Iterable[Frames], track: Any, demuxer: str, origin_s: float | None, report: Report
) -> Iterator[Frames | Jump]:
    tick_s = float(track.time_base or 0) if demuxer in _KEEP_TIME else 0.0
    origin_s = origin_s if tick_s else None
    shortest_s = _SHORTEST_ROUGH_HOLE_S if demuxer in _ROUGHLY_TIMED else SHORTEST_HOLE_S
    clock: Clock[Frames] = Clock(
        report, origin_s, may_restart=demuxer in _MAY_RESTART, shortest_hole_s=shortest_s
    )
    step_s = 0.0 if track.codec_context.name == "vorbis" else None  # its packets vary in length
    for frames in decoded:
        start_s = frames[0].pts * tick_s if tick_s and frames[0].pts is not None else None
        seconds = sum(frame.samples / frame.sample_rate for frame in frames)
        yield from clock.take(frames, start_s, seconds, step_s)
    yield from clock.flush()


def _pieces(items: Iterable[Frames | Jump], rate: int | None, report: Report) -> Iterator[Piece]:
    """A broadcast may change its rate or channels, and each run of frames needs a new converter."""
    converter, jumps = None, []
    for item in items:
        if isinstance(item, Jump):
            jumps.append(item)  # its silence takes the form of the frame that follows
            continue
        for frame in item:
            if converter is None or jumps or not converter.takes(frame):
                yield from converter.convert(None) if converter else ()
                converter = _Converter(frame, rate)
            while jumps:
                yield from silence(jumps.pop(0), converter.form, report)
            yield from converter.convert(frame)
    yield from converter.convert(None) if converter else ()


class _Converter:
    """Turns frames of one kind into interleaved floats."""

    def __init__(self, frame: Any, rate: int | None) -> None:
        layout = frame.layout
        self.form = Form(
            rate or frame.sample_rate, layout.nb_channels, speakers=speakers_of(layout)
        )
        self._kind = self._kind_of(frame)
        self._resampler = av.AudioResampler("flt", rate=rate)

    def takes(self, frame: Any) -> bool:
        return self._kind_of(frame) == self._kind

    def convert(self, frame: Any) -> Iterator[Piece]:
        """None asks for what it still holds."""
        if frame is not None:
            frame.pts = None  # the resampler must not act on timestamps
        for floats in self._resampler.resample(frame):
            yield Piece(self.form, floats.to_ndarray().reshape(-1, self.form.channels))

    @staticmethod
    def _kind_of(frame: Any) -> tuple[int, str, str]:
        return frame.sample_rate, frame.layout.name, frame.format.name
