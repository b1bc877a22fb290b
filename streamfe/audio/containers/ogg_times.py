"""When the packets of an Ogg stream begin. A page says only when its last one ends.

So the samples of each packet are counted, without decoding it, and time is counted backwards.
"""

from typing import NamedTuple

from streamfe.audio.clock import SHORTEST_HOLE_S, SHORTEST_LATE_START_S
from streamfe.audio.containers.ogg_pages import CONTINUED, LAST, Page

MAX_PACKET_BYTES = 16 << 20  # the tags may hold a picture

# The samples of a frame at 48 kHz, for each configuration (RFC 6716, section 3.1).
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_VORBIS_MODE_BITS, _MOST_VORBIS_MODES = 41, 64


class NotTimedError(Exception):
    """The stream is neither Opus nor Vorbis, or its headers make no sense."""


class Opus:
    """RFC 7845."""

    rate, has_even_packets = 48000, True

    def __init__(self, headers: list[bytes]) -> None:
        self.channels = headers[0][9]
        self.pre_skip = int.from_bytes(headers[0][10:12], "little")
        self.has_layout = headers[0][18] == 1

    def samples(self, packet: bytes) -> int:
        if not packet:
            return 0
        frames = (1, 2, 2, int.from_bytes(packet[1:2]) & 63)[packet[0] & 3]
        return frames * _OPUS_FRAMES[packet[0] >> 3]


class Vorbis:
    """Vorbis I. A packet's block overlaps the one before, so its samples depend on both."""

    pre_skip, has_layout, has_even_packets = 0, True, False

    def __init__(self, headers: list[bytes]) -> None:
        self.channels = headers[0][11]
        self.rate = int.from_bytes(headers[0][12:16], "little")
        sizes = 1 << (headers[0][28] & 15), 1 << (headers[0][28] >> 4)
        self._blocks = [sizes[is_long] for is_long in _vorbis_modes(headers[2])]
        if not (self.rate and self._blocks):
            raise NotTimedError
        self._mode_mask = (1 << (len(self._blocks) - 1).bit_length()) - 1
        self._previous = 0

    def samples(self, packet: bytes) -> int:
        if not packet or packet[0] & 1:
            return 0
        block = self._blocks[(packet[0] >> 1 & self._mode_mask) % len(self._blocks)]
        previous, self._previous = self._previous, block
        return (previous + block) // 4 if previous else 0


def _vorbis_modes(setup: bytes) -> list[int]:
    """Whether each mode has the long block (section 4.2.4).

    The modes end the setup header. Reading it backwards saves parsing all the codebooks before
    them: a mode is its flag, 32 zeros and a small number, and their count stands before the first.
    """
    bits = int.from_bytes(setup[-512:], "little")
    at = bits.bit_length() - 1  # the framing bit
    flags: list[int] = []
    modes: list[int] = []
    while (at := at - _VORBIS_MODE_BITS) >= 6 and len(flags) < _MOST_VORBIS_MODES:
        if bits >> at + 1 & 0xFFFF_FFFF or bits >> at + 33 & 0xFF > 63:
            break
        flags.insert(0, bits >> at & 1)
        if (bits >> at - 6 & 63) + 1 == len(flags):
            modes = flags.copy()
    return modes


class Audio(NamedTuple):
    """The packets that end on one page. Times are in samples at the codec's rate."""

    packets: list[bytes]
    samples: list[int]  # of each packet
    start: int
    padding: int  # what the stream's last page leaves out of its samples
    is_last: bool


class PacketReader:
    """Takes the pages of one stream. A packet that lay partly on a missing page is left out.

    `codec` is None until all the `headers` have come. `is_continuous` holds while no page is out of
    place, and no stamp is far enough from the count of samples to mean a hole.
    """

    def __init__(self) -> None:
        self.headers: list[bytes] = []
        self.codec: Opus | Vorbis | None = None
        self.is_continuous = True
        self._unfinished: bytearray | None = bytearray()  # None if its start is missing
        self._number: int | None = None
        self._end = 0  # by the last page's stamp
        self._due: int | None = None  # by the first page's, and the samples since

    def take(self, page: Page) -> Audio | None:
        packets = self._whole_packets(page)
        while packets and self.codec is None:
            self._take_header(packets.pop(0))
        if not (packets and self.codec):
            return None
        samples = list(map(self.codec.samples, packets))
        start, padding, is_last = page.granule - sum(samples), 0, bool(page.flags & LAST)
        if is_last:
            padding = min(max(self._end - start, 0), sum(samples))
            start += padding
        if self._due is None:
            self._due = start
            self.is_continuous &= start <= SHORTEST_LATE_START_S * self.codec.rate
        self.is_continuous &= abs(start - self._due) < SHORTEST_HOLE_S * self.codec.rate
        self._due += sum(samples)
        self._end = page.granule
        return Audio(packets, samples, start, padding, is_last)

    def _whole_packets(self, page: Page) -> list[bytes]:
        if self._number is not None and page.number != self._number + 1:
            self.is_continuous, self._unfinished = False, None
        self._number = page.number
        packets, rest = page.packets()
        head = self._unfinished if page.flags & CONTINUED else bytearray()
        if packets:
            packets[:1] = [] if head is None else [bytes(head) + packets[0]]
            head = bytearray()
        if head is not None:
            head += rest
            if len(head) > MAX_PACKET_BYTES:
                raise NotTimedError
        self._unfinished = head
        return packets

    def _take_header(self, packet: bytes) -> None:
        self.headers.append(packet)
        first = self.headers[0]
        if first.startswith(b"OpusHead") and len(first) >= 19:
            self.codec = Opus(self.headers) if len(self.headers) == 2 else None
        elif first.startswith(b"\x01vorbis") and len(first) >= 30:
            self.codec = Vorbis(self.headers) if len(self.headers) == 3 else None
        else:
            raise NotTimedError
