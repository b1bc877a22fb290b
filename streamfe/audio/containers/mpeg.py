"""MP3, MP2 and ADTS AAC, followed frame by frame."""

from streamfe.audio.containers import frames
from streamfe.audio.containers.scan import Extent, Scan
from streamfe.audio.containers.signatures import AAC, Format

_HEADER_BYTES = 54  # reaches the frame count of a Xing or VBRI header


def measure(scan: Scan, format: Format, start: int) -> Extent:
    """A run of frames of one rate and channel count. A frame that states a length begins anew."""
    first = scan.read(start, _HEADER_BYTES)
    stated = _stated_frames(first)

    def continues(header: bytes) -> bool:
        return (
            frames.frame_bytes(header) > 0
            and _form(header) == _form(first)
            and _stated_frames(header) is None
        )

    at, count, suits_libsndfile = start + frames.frame_bytes(first), int(stated is None), True
    while at < scan.size and count != (stated or None):
        if continues(header := scan.read(at, _HEADER_BYTES)):
            at, count = at + frames.frame_bytes(header), count + 1
            continue
        resumed, junk = scan.next_part(at)
        # A tag ends an MP3, whereas a radio stream of AAC has one every few seconds.
        if not (junk or format is AAC) or not continues(scan.read(resumed, _HEADER_BYTES)):
            break
        if junk and suits_libsndfile:
            scan.tell_of_damage(at)
        at, suits_libsndfile = resumed, False
    if stated and count + 1 < stated:  # some encoders count the Xing frame too
        scan.report.check_length(stated, count, "frames")
    elif at > scan.size:
        scan.report.broken_off()
    end, whole_frames = min(at, scan.size), count - (at > scan.size)
    if stated:
        return Extent(end, suits_libsndfile and at == end and count + 1 >= stated)
    if suits_libsndfile and format is not AAC:
        return Extent(end, samples=whole_frames * frames.frame_samples(first))
    return Extent(end, suits_libsndfile)


def _form(header: bytes) -> tuple[int, ...]:
    """The fields that stay the same throughout a recording."""
    if frames.is_adts(header):
        return header[1] >> 1, header[2] & 0xFD, header[3] >> 6
    return header[1] >> 1, header[2] >> 2 & 3, header[3] >> 6 == 3


def _stated_frames(header: bytes) -> int | None:
    """The count in an encoder's opening frame: 0 if it gives none, and None for other frames."""
    if header[1] & 6 != 2:  # only layer 3 has such frames
        return None
    mono, mpeg1 = header[3] >> 6 == 3, header[1] & 8
    at = 4 + ((17 if mono else 32) if mpeg1 else (9 if mono else 17))  # after the side information
    if header[at : at + 4] in (b"Xing", b"Info"):
        has_count = int.from_bytes(header[at + 4 : at + 8]) & 1
        return int.from_bytes(header[at + 8 : at + 12]) if has_count else 0
    return int.from_bytes(header[50:54]) if header[36:40] == b"VBRI" else None
