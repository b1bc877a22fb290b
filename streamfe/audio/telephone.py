"""The formats in which telephone systems store calls. They have no header, so a name must tell."""

from pathlib import PurePath

from streamfe.audio.wav import PcmLayout
from streamfe.errors import OptionError

# The codecs, each with its one sample rate.
CODECS = {
    "gsm": 8000,  # GSM 06.10
    "g722": 16000,
    "g723_1": 8000,
    "g726": 8000,  # 32 kbit/s, with the first sample in a byte's high half (ITU-T I.366.2)
    "g726le": 8000,  # the same with it in the low half (RFC 3551)
    "g729": 8000,
    "vox": 8000,  # Dialogic's ADPCM
}
ENCODINGS = CODECS | {"mulaw": 8000, "alaw": 8000}

_GSM_FRAME_BYTES = 33
_FEWEST_GSM_FRAMES = 8
_SUFFIXES_OF = {
    "gsm": ".gsm",
    "g722": ".g722 .722",
    "g723_1": ".g723",
    "g726": ".g726",
    "g726le": ".g726le .g726-32",
    "g729": ".g729",
    "vox": ".vox",
    "mulaw": ".ul .ulaw .mulaw .pcmu",
    "alaw": ".al .alaw .pcma",
}
_SLN_RATES = {"": 8000, "44": 44100} | {str(k): 1000 * k for k in (12, 16, 24, 32, 48, 96, 192)}
SUFFIXES = {
    suffix: PcmLayout(ENCODINGS[encoding], encoding)
    for encoding, suffixes in _SUFFIXES_OF.items()
    for suffix in suffixes.split()
} | {f".sln{khz}": PcmLayout(rate) for khz, rate in _SLN_RATES.items()}  # Asterisk's 16-bit PCM


def raw_layout(
    sample_rate: int | None, encoding: str = "s16le", channels: int = 1
) -> PcmLayout | None:
    """`raw` for `open_audio`, from what a user has said. Telephone encodings need no rate."""
    if encoding in CODECS and channels != 1:
        raise OptionError(f"{encoding} has one channel, not {channels}")
    if encoding in CODECS and encoding != "vox" and sample_rate not in (None, CODECS[encoding]):
        raise OptionError(f"{encoding} is always at {CODECS[encoding]} Hz: leave out the rate")
    rate = sample_rate or ENCODINGS.get(encoding)
    return PcmLayout(rate, encoding, channels) if rate else None


def layout_for(name: str, given: PcmLayout | None) -> PcmLayout | None:
    """How to read a file if it has no header. A codec's suffix overrules a layout of raw PCM."""
    named = SUFFIXES.get(PurePath(name).suffix.lower())
    if given and named and named.encoding in CODECS and given.encoding not in CODECS:
        return named
    return given or named


def is_gsm(head: bytes) -> bool:
    """Each frame begins with the same four bits. So does most of quiet A-law, in every byte."""
    marked = [byte >> 4 == 0xD for byte in head]
    starts = marked[::_GSM_FRAME_BYTES]
    return len(starts) >= _FEWEST_GSM_FRAMES and all(starts) and sum(marked) < len(head) / 2
