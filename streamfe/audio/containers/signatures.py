"""The formats that are read, each known by its first bytes.

This table is also the list of what FFmpeg is allowed to open. No format that names other files,
such as a playlist, is in it.
"""

import re
from dataclasses import dataclass
from typing import Literal

from streamfe.audio.containers import frames

HEAD_BYTES = frames.SEARCH_BYTES
ID3_TAG = rb"ID3[\x02-\x04]\0.[\0-\x7f]{4}"


@dataclass(frozen=True, slots=True)
class Format:
    """`demuxer` is FFmpeg's name for it. libsndfile is tried first where it is the `decoder`.

    A `unique` signature is too long to occur by chance and comes once in a file, so it can be
    searched for to find where a joined file begins.
    """

    name: str
    demuxer: str
    signature: bytes = b""
    decoder: Literal["libsndfile", "ffmpeg"] = "ffmpeg"
    unique: bool = True


MP3 = Format("MP3", "mp3", decoder="libsndfile", unique=False)
AAC = Format("AAC", "aac", unique=False)
UNLISTED = Format("in a rare format", "", decoder="libsndfile", unique=False)
WAV = Format("WAV", "wav", rb"RIFF....WAVE", "libsndfile")
OGG = Format("Ogg", "ogg", rb"OggS\0\x02", "libsndfile")
FORMATS = (
    WAV,
    Format("WAV", "wav", rb"RIFX....WAVE", "libsndfile"),
    Format("WAV", "wav", rb"[RB][FW]64....WAVE", "libsndfile"),
    Format("W64", "w64", rb"riff\.\x91\xcf\x11", "libsndfile"),
    Format("AIFF", "aiff", rb"FORM....AIF[FC]", "libsndfile"),
    Format("AU", "au", rb"\.snd\0\0", "libsndfile"),
    Format("CAF", "caf", rb"caff\0\x01\0\0", "libsndfile"),
    Format("SPHERE", "nistsphere", rb"NIST_1A\n", "libsndfile"),
    Format("FLAC", "flac", rb"fLaC[\0\x80]\0\0\x22", "libsndfile"),
    OGG,
    Format("MP4 or M4A", "mov", rb"\0\0..ftyp"),
    Format("QuickTime", "mov", rb"....(?:moov|mdat|wide)", unique=False),
    Format("WebM or Matroska", "matroska", rb"\x1a\x45\xdf\xa3.{1,8}\x42[\x82\x86]"),
    Format("AVI", "avi", rb"RIFF....AVI "),
    Format("WMA or WMV", "asf", rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    Format("FLV", "flv", rb"FLV\x01.\0\0\0\x09"),
    Format("AMR", "amr", rb"#!AMR(?:-WB)?\n"),
    Format("Monkey's Audio", "ape", rb"MAC .\x0f"),
    Format("TTA", "tta", rb"TTA1\x01\0"),
    Format("RealMedia", "rm", rb"\.RMF\0\0\0"),
    Format("NUT", "nut", rb"nut/multimedia container"),
    Format("MXF", "mxf", rb"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02"),
    Format("WavPack", "wv", rb"wvpk...\0.\x04\0.{5}\0{4}.{5}[\x08-\x0f\x18-\x1f]"),
    Format("DTS", "dts", rb"\x7f\xfe\x80\x01[\xfc-\xff]", unique=False),
    Format("MPEG video", "mpeg", rb"\0\0\x01\xba.{8,17}\0\0\x01", unique=False),
    # These three repeat a short mark in every packet or frame.
    Format("MPEG-TS", "mpegts", rb"(?:G(?!.?G).{187}){5}", unique=False),
    Format("MPEG-TS", "mpegts", rb"(?:....G(?!.?G).{187}){5}", unique=False),
    Format("AC-3", "ac3", rb"\x0b\x77(?>.{62,3838}?\x0b\x77){2}", unique=False),
)

_ANY = re.compile(b"|".join(b"(%s)" % format.signature for format in FORMATS), re.DOTALL)
UNIQUE_SIGNATURE = re.compile(
    b"|".join([ID3_TAG, *(format.signature for format in FORMATS if format.unique)]), re.DOTALL
)


def format_at_start(head: bytes) -> Format | None:
    """The format that begins with the very first of these bytes."""
    if match := _ANY.match(head):
        return FORMATS[(match.lastindex or 0) - 1]
    if frames.starts_chain(head, 0):
        return AAC if frames.is_adts(head) else MP3
    return None


def identify(head: bytes) -> Format | None:
    """The format of a file with these first bytes. MP3 and AAC may begin inside a frame."""
    if format := format_at_start(head):
        return format
    if re.match(ID3_TAG, head, re.DOTALL):
        return MP3  # most likely, and the bytes after the tag will tell
    if head.startswith(b"OggS\0"):  # a stream that was joined late, and lacks its headers
        return OGG
    if (start := frames.find_chain(head)) is not None:
        return format_at_start(head[start:])
    return None
