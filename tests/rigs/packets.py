"""Recordings whose packets are lost, repeated or late, as a network would leave them.

The containers are cut up here by their own rules, with no help from the product.
"""

import io
import re
import struct

import av
import numpy as np
from hypothesis import strategies as st

from streamfe.audio.channels import Selection
from streamfe.audio.decoders.live import LiveReport, decode_container
from streamfe.audio.files import open_audio

# A kind, a place from 0 to 1, and for how many units a packet is held up.
FAULT = st.tuples(
    st.sampled_from(["drop", "repeat", "delay"]),
    st.integers(0, 100).map(lambda percent: percent / 100),
    st.integers(0, 8),
)


def from_file(source, **options):
    """Floats, the rate and the notices."""
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    with open_audio(source, log=False, **options) as audio:
        samples = np.concatenate(list(audio.blocks()))
    scale = 32768 if samples.dtype == np.int16 else 1
    return samples / np.float32(scale), audio.sample_rate, audio.notices


def from_stream(data, **options):
    """The same from the server's live decoder. Its gaps count as notices."""
    report = LiveReport()
    rates, blocks = zip(
        *decode_container(io.BytesIO(data).read, Selection(**options), report), strict=True
    )
    told = report.notices + [gap.predicate for gap in report.gaps]
    return np.concatenate(blocks).squeeze(), rates[0], told


def ogg_units(data):
    """The headers, and then each page of audio."""
    pages, at = [], 0
    while at < len(data):
        count = data[at + 26]
        pages.append(data[at : (at := at + 27 + count + sum(data[at + 27 : at + 27 + count]))])
    headers = sum(granule_of(page) == 0 for page in pages)
    return b"".join(pages[:headers]), pages[headers:]


def granule_of(page):
    return struct.unpack_from("<q", page, 6)[0]


def with_granule(page, granule):
    """With the checksum of RFC 3533, section 6, a bit at a time."""
    page = page[:6] + struct.pack("<q", granule) + page[14:22] + bytes(4) + page[26:]
    checksum = 0
    for byte in page:
        checksum ^= byte << 24
        for _ in range(8):
            checksum = checksum << 1 ^ (0x104C11DB7 if checksum >> 31 else 0)
    return page[:22] + struct.pack("<I", checksum) + page[26:]


def _cut_before(data, mark, offset=0):
    starts = [match.start() - offset for match in re.finditer(re.escape(mark), data)]
    return data[: starts[0]], [data[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]


def webm_units(data):
    """The header, and then each cluster."""
    return _cut_before(data, b"\x1f\x43\xb6\x75")


def mp4_units(data):
    """The header, and then each fragment."""
    return _cut_before(data, b"moof", 4)


def flv_units(data):
    """The header with the tags that describe the audio, and then each other tag."""
    tags, at = [], 13
    while at < len(data):
        tags.append(data[at : (at := at + 15 + int.from_bytes(data[at + 1 : at + 4]))])
    return data[:13] + b"".join(tags[:2]), tags[2:]


def ts_units(data):
    """The tables, and then each run of 188-byte packets that holds one stamped packet of audio."""
    starts = [at for at in range(0, len(data), 188) if data[at + 1 : at + 3] == b"\x41\x00"]
    return data[: starts[0]], [data[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]


def retimed(data, muxer, new_time):
    """The packets in a new container. `new_time` maps seconds to seconds, or to None for a loss."""
    result = io.BytesIO()
    with av.open(io.BytesIO(data)) as source, av.open(result, "w", muxer) as target:
        track = source.streams.audio[0]
        copy = target.add_stream_from_template(track)
        for packet in source.demux(track):
            if (
                packet.size
                and (seconds := new_time(float(packet.pts * track.time_base))) is not None
            ):
                packet.pts = packet.dts = round(seconds / track.time_base)
                packet.stream = copy
                target.mux(packet)
    return result.getvalue()


def disturbed(units, faults):
    """The numbers of the units, in the order in which they arrive after some `FAULT`s.

    The first and last units stay, since nothing can show that a recording once had more.
    """
    arrivals = dict(enumerate([[n] for n in range(1, len(units) - 1)], 1))
    for kind, place, distance in faults:
        number = 1 + int(place * (len(units) - 3))
        later = min(number + distance, len(units) - 2) + 0.5
        arrivals[number] = {"drop": [], "delay": [later], "repeat": [number, later]}[kind]
    order = sorted((when, number) for number, times in arrivals.items() for when in times)
    return [0, *(number for _, number in order), len(units) - 1]
