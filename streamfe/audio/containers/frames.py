"""Recognises MP3, MP2 and ADTS AAC, which are bare runs of frames with no header for the file.

Raw PCM often holds bytes that look like one frame's header. So the sign of these formats is a
chain of headers, each exactly where the one before says that its frame ends.
"""

import re
from itertools import islice

SEARCH_BYTES = 8192  # holds a chain of the longest MP3 frames, even after a partial one

_CHAIN = 4
_MAX_CANDIDATES = 256  # bounds the time spent on junk that is full of false headers
_SYNC = re.compile(rb"\xff(?=[\xe2-\xe5\xf2-\xf5\xfa-\xfd][\x10-\xeb]|[\xf0\xf1\xf8\xf9])")
_MPEG1_KBITS = {  # by layer, then by the header's index less one (ISO 11172-3)
    2: (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    3: (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
}
_MPEG2_KBITS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_MPEG1_RATES = (44100, 48000, 32000)
_RATE_DIVISORS = {3: 1, 2: 2, 0: 4}  # by version field: MPEG-1, 2 and 2.5


def find_chain(data: bytes) -> int | None:
    """The offset of the first chain of frames, if there is one."""
    candidates = (sync.start() for sync in islice(_SYNC.finditer(data), _MAX_CANDIDATES))
    return next((at for at in candidates if starts_chain(data, at)), None)


def frame_bytes(header: bytes) -> int:
    """The size of the frame that these six bytes begin, or 0 if they begin none."""
    if len(header) < 6 or not _SYNC.match(header):
        return 0
    if is_adts(header):
        size = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
        return size if size > 7 and header[2] >> 2 & 15 < 13 else 0
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    bit_rate_index, rate_index, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if rate_index == 3:
        return 0
    kbits = (_MPEG1_KBITS[layer] if version == 3 else _MPEG2_KBITS)[bit_rate_index - 1]
    rate = _MPEG1_RATES[rate_index] // _RATE_DIVISORS[version]
    return frame_samples(header) * kbits * 125 // rate + padding


def frame_samples(header: bytes) -> int:
    """The samples in an MP3 or MP2 frame: half as many in layer 3 of MPEG-2 and 2.5."""
    return 576 if header[1] & 0b1110 == 0b0010 else 1152


def is_adts(header: bytes) -> bool:
    return header[1] & 6 == 0


def starts_chain(data: bytes, at: int) -> bool:
    kind = data[at : at + 2]
    for _ in range(_CHAIN):
        header = data[at : at + 6]
        size = frame_bytes(header)
        # A test tone repeats its bytes within the supposed frame, and so would pass for a chain.
        if not size or not header.startswith(kind) or header in data[at + 1 : at + size]:
            return False
        at += size
    return True
