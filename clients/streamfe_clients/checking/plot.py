"""A recording's level, spectrum and problems over time, as SVG that needs nothing else."""

import base64
import struct
import zlib
from html import escape

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.lanes import Floats
from streamfe.quality import Report
from streamfe.quality.bands import HZ, decibels
from streamfe.quality.timeline import Timeline
from streamfe_clients.checking.wording import clock

_LEFT, _WIDTH, _HEIGHT, _STRIP, _GAP = 84, 860, 100, 12, 6  # in pixels
_LOWEST_DB, _SPECTRUM_DB = -90, 70
_TICKS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400)
_COLOURS = np.array([(8, 10, 32), (78, 26, 112), (190, 60, 92), (247, 150, 60), (253, 250, 190)])


def plot(report: Report, timeline: Timeline) -> str:
    means = timeline.means()
    if not (len(means) and report.seconds):
        return ""
    power, noise, speech = means[:, :3].T
    parts = [_speech(speech), _level(power, noise)]
    top = _GAP + _HEIGHT + _GAP
    if means.shape[1] > 3:
        parts.append(f'<g transform="translate(0 {top + _GAP})">{_spectrum(means[:, 3:])}</g>')
        top += _HEIGHT + 2 * _GAP
    scale = _WIDTH / report.seconds
    for problem in report.problems:
        parts.append(_label(top + _STRIP / 2, problem.code))
        for start, end in problem.spans:
            box = f'x="{start * scale:.1f}" width="{max((end - start) * scale, 2):.1f}"'
            parts.append(f'<rect class="problem" {box} y="{top}" height="{_STRIP}" rx="3"/>')
        top += _STRIP + _GAP
    step = next((step for step in _TICKS_S if report.seconds <= 12 * step), report.seconds)
    for second in np.arange(0, report.seconds + 0.01, step).tolist():
        parts.append(
            f'<text class="time" x="{second * scale:.0f}" y="{top + 8}">{clock(second)}</text>'
        )
    box = f"{-_LEFT} 0 {_LEFT + _WIDTH + 24} {top + 18}"
    about = "Level, spectrum and problems over time"
    return f'<svg viewBox="{box}" role="img" aria-label="{about}">{"".join(parts)}</svg>'


def _label(y: float, text: str) -> str:
    return f'<text x="-8" y="{y:.0f}">{escape(text)}</text>'


def _speech(share: Floats) -> str:
    edges = np.flatnonzero(np.diff(share >= 0.5, prepend=False, append=False)) * _WIDTH / len(share)
    boxes = (f"M{a:.1f} {_GAP}H{b:.1f}v{_HEIGHT}H{a:.1f}z" for a, b in edges.reshape(-1, 2))
    return f'<path class="speech" d="{"".join(boxes)}"/>'


def _level(power: Floats, noise: Floats) -> str:
    xs = (np.arange(len(power)) + 0.5) * _WIDTH / len(power)
    parts = []
    for level_db in range(0, _LOWEST_DB - 1, -30):
        y = _GAP + _HEIGHT * level_db / _LOWEST_DB
        parts += [f'<path class="grid" d="M0 {y:.0f}H{_WIDTH}"/>', _label(y, f"{level_db} dB")]
    for name, values in ("level", power), ("noise", noise):
        ys = _GAP + _HEIGHT * np.clip(decibels(values) / _LOWEST_DB, 0, 1)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        parts.append(f'<polyline class="{name}" points="{points}"/>')
    return "".join(parts)


def _spectrum(bands: Floats) -> str:
    levels = decibels(bands.T[::-1])
    shades = np.clip(1 + (levels - max(levels.max(), -70)) / _SPECTRUM_DB, 0, 1)
    picture = base64.b64encode(_png(np.rint(shades * 31).astype(np.uint8), 32)).decode()
    heights = {hz: 1 - np.searchsorted(HZ, hz) / len(HZ) for hz in (500, 1000, 2000, 4000)}
    return (
        f'<image width="{_WIDTH}" height="{_HEIGHT}" preserveAspectRatio="none" '
        f'href="data:image/png;base64,{picture}"/>'
    ) + "".join(_label(_HEIGHT * y, f"{hz / 1000:g} kHz") for hz, y in heights.items())


def _png(pixels: NDArray[np.uint8], shades: int) -> bytes:
    """With a palette. Written here, so that the report needs no plotting library."""
    steps = np.linspace(0, len(_COLOURS) - 1, shades)
    palette = np.column_stack([np.interp(steps, range(len(_COLOURS)), c) for c in _COLOURS.T])
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 8, 3, 0, 0, 0),
        b"PLTE": palette.astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),  # no row is filtered
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
