"""Surround sound: which loudspeaker each channel is for, and how much of it belongs in mono."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamfe.audio.blocks import Block, as_float
from streamfe.audio.report import Report

Speakers = tuple[str, ...]  # FFmpeg's name for each channel, or empty where the file does not say

# The bits of a WAV's channel mask, from the lowest. Files have their channels in this order.
_WAV_ORDER = (
    *("FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR"),
    *("TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR"),
)
_VORBIS_ORDERS = {  # Vorbis I, section 4.3.9. Opus uses them too (RFC 7845, section 5.1.1.2)
    3: "FL FC FR",
    4: "FL FR BL BR",
    5: "FL FC FR BL BR",
    6: "FL FC FR BL BR LFE",
    7: "FL FC FR SL SR BC LFE",
    8: "FL FC FR SL SR BL BR LFE",
}
# ITU-R BS.775's downmix to mono, as ffmpeg has it.
_GAINS = {"FC": 1.0, "LFE": 0.0, "LFE2": 0.0} | dict.fromkeys(("FL", "FR", "FLC", "FRC"), 0.5**0.5)
_SURROUND_GAIN = 0.5
_HIGHEST_BASS_HZ = 250
_AUDIBLE_POWER = 1e-6  # -60 dB of full scale


def speakers_of_mask(mask: int, channels: int) -> Speakers:
    speakers = tuple(name for bit, name in enumerate(_WAV_ORDER) if mask >> bit & 1)
    return speakers if len(speakers) == channels else ()


def vorbis_to_wav_order(channels: int) -> tuple[list[int], Speakers]:
    """The columns to take from Ogg's channels, and their speakers. Empty if there is no layout."""
    names = _VORBIS_ORDERS.get(channels, "").split()
    speakers = tuple(sorted(names, key=_WAV_ORDER.index))
    return [names.index(name) for name in speakers], speakers


def has_centre(speakers: Speakers) -> bool:
    return len(speakers) > 2 and "FC" in speakers


def weighted(
    blocks: Iterable[Block], speakers: Speakers, rate: int, report: Report
) -> Iterator[Block]:
    """Scales the channels so that their mean is the downmix. The centre stays as it is."""
    gains = np.array([_GAINS.get(name, _SURROUND_GAIN) for name in speakers], np.float32)
    for block in map(as_float, blocks):
        for channel in np.flatnonzero(gains == 0):
            if _is_more_than_bass(block[:, channel], rate):
                report.notice(
                    f"marks channel {channel} as a subwoofer's, so it is left out, but it holds "
                    "more than bass: to hear it, choose that channel"
                )
        yield block * gains


def _is_more_than_bass(samples: Block, rate: int) -> bool:
    """The steps between samples grow with the frequency, so their power measures it."""
    if len(samples) < rate // 100:
        return False
    with np.errstate(all="ignore"):  # NaN and infinity are for the front end to refuse
        power, step_power = np.mean(samples**2), np.mean(np.diff(samples) ** 2)
        highest_step = 2 * np.pi * _HIGHEST_BASS_HZ / rate
        return bool(power > _AUDIBLE_POWER and step_power > highest_step**2 * power)
