"""The parts of the view, as styled text. Names from the stream are never read as markup."""

import math
from functools import cache
from itertools import groupby, pairwise

import numpy as np
from rich.style import Style
from rich.text import Text

from streamfe_clients.terminal.history import History

PAGE, TEXT, SOFT, LINE = "#0c1015", "#e3e9ee", "#8f9dab", "#2c3641"
TONES = {"plain": SOFT, "good": "#56cbc1", "warn": "#e9b25e", "bad": "#f2837a"}

_STOPS = ("141a21", "1c2446", "27497f", "277c9b", "39b0a8", "9adbaf", "fbf7d5")
_SHADES = 13  # few enough for runs of one colour, which keeps the traffic low over SSH
_SPECTRUM_DB = (-70, -10)
_LEVEL_DB = (-90, 0)
_SNR_DB = (0, 40)
_GUTTER = 7
_HEIGHTS = " ▁▂▃▄▅▆▇█"


def heading(history: History, source: str, paused: bool, width: int) -> Text:
    state, tone = ("Live", "good") if history.connected else ("Not connected", "bad")
    state, tone = ("Paused", "plain") if paused else (state, tone)
    about = _plain(f"  {source} · {history.ready['preset']}")
    title = Text.assemble(("streamfe", "bold"), (about, SOFT))
    return _spread(title, Text(f"● {state}", TONES[tone]), width)


def advice(history: History) -> Text:
    tone, title, text = history.advice()
    return Text.assemble((title, f"bold {TONES[tone]}"), " ", _plain(text))


def meters(history: History, width: int) -> Text:
    recent = list(history.marks)
    level_db = max((mark.level_db for mark in recent if not mark.muted), default=math.nan)
    floor_db = recent[-1].floor_db if recent and not recent[-1].muted else math.nan
    clipped, speech = any(mark.clipped for mark in recent), any(mark.speech for mark in recent)
    snr_db = history.snr_db
    length = max(width - _GUTTER - 27, 4)
    return Text.assemble(
        ("Level".ljust(_GUTTER), SOFT),
        _bar(_fraction(level_db, _LEVEL_DB), length, TONES["bad" if clipped else "good"]),
        (f"{_figure(level_db):>5}", "bold"),
        (f" dBFS   floor {_figure(floor_db)}\n", SOFT),
        ("SNR".ljust(_GUTTER), SOFT),
        _bar(_fraction(snr_db, _SNR_DB), length, TONES["good"]),
        (f"{_figure(snr_db):>5}", "bold"),
        (" dB     ", SOFT),
        ("utterance", TONES["good"]) if speech else ("pause", SOFT),
    )


def spectra(history: History, width: int, height: int) -> Text:
    """The probability of speech, and both spectrograms with two bands to a character."""
    columns, rows = max(width - _GUTTER, 1), max((height - 4) // 2, 1)
    scale = Text.assemble(
        (f"{_figure(_SPECTRUM_DB[0])} ", SOFT),
        *((" ", _cell(shade, shade)) for shade in range(0, _SHADES, 2)),
        (f" {_figure(_SPECTRUM_DB[1])} dB", SOFT),
    )
    seconds = columns * history.rows_a_column / history.ready["frame_rate"]
    recent = list(history.probabilities)[-columns:]
    bars = "".join(_HEIGHTS[round(8 * probability)] for probability in recent).rjust(columns)
    lines = [
        Text.assemble(("Speech".ljust(_GUTTER), SOFT), (bars, TONES["good"])),
        _spread(Text.assemble(("Before", "bold"), (" as heard", SOFT)), scale, width),
        *_spectrogram(history, 0, columns, rows),
        Text.assemble(("After ", "bold"), (" rebuilt from the features", SOFT)),
        *_spectrogram(history, 1, columns, rows),
        _spread(Text(f"{'':{_GUTTER}}{_figure(-seconds, 1)} s", SOFT), Text("now", SOFT), width),
    ]
    return Text("\n").join(line[:width] for line in lines)


def environments(history: History, width: int, height: int) -> Text:
    lines = [_spread(Text("Environment", "bold"), Text("distortion", SOFT), width)]
    ranked = sorted(history.distortions.items(), key=lambda entry: entry[1])
    for name, distortion in ranked[: height - 1]:
        chosen = name == history.environment
        label = Text(_plain(f"{'▸' if chosen else ' '} {name}"), TONES["good"] if chosen else "")
        lines.append(_spread(label, Text(f"{distortion:.2f}", label.style or SOFT), width))
    if not ranked:
        lines.append(Text(_plain(f"  {history.environment or 'none'}"), SOFT))
    return Text("\n").join(lines)


def footer(history: History, width: int) -> Text:
    keys = Text.assemble(("space", "bold"), (" pause  ", SOFT), ("q", "bold"), (" quit", SOFT))
    lost = f"{history.losses} ×" if history.losses else "none"
    return _spread(keys, Text(f"lost audio: {lost}", SOFT), width)


def _spectrogram(history: History, which: int, columns: int, rows: int) -> list[Text]:
    shades = np.zeros((2 * rows, columns), int)
    labels = [""] * rows
    if recent := list(history.columns)[-columns:]:
        picture = np.array(recent)[:, which].T
        bands = np.arange(len(picture))
        # A pixel row averages its own bands, or repeats one where rows outnumber bands.
        edges = np.linspace(0, len(bands), 2 * rows + 1).astype(int)
        pixels = [picture[low : max(high, low + 1)].mean(axis=0) for low, high in pairwise(edges)]
        places = np.interp(np.array(pixels), _SPECTRUM_DB, (0, _SHADES - 1))
        shades[::-1, -len(recent) :] = np.rint(places)
        for row in {0, rows // 2, rows - 1}:
            hz = np.interp((1 - (row + 0.5) / rows) * len(bands) - 0.5, bands, history.bands_hz)
            labels[row] = f"{hz / 1000:.1f}kHz"
    lines = []
    for label, upper, lower in zip(
        labels, shades[::2].tolist(), shades[1::2].tolist(), strict=True
    ):
        cells = groupby(zip(upper, lower, strict=True))
        runs = (("▀" * len(list(run)), _cell(*pair)) for pair, run in cells)
        lines.append(Text.assemble((label.ljust(_GUTTER), SOFT), *runs))
    return lines


@cache
def _cell(upper: int, lower: int) -> Style:
    stops = np.array([list(bytes.fromhex(stop)) for stop in _STOPS])
    places = np.linspace(0, _SHADES - 1, len(stops))
    foreground, background = (
        "#" + bytes(round(np.interp(shade, places, channel)) for channel in stops.T).hex()
        for shade in (upper, lower)
    )
    return Style(color=foreground, bgcolor=background)


def _bar(fraction: float, length: int, colour: str) -> Text:
    filled = round(fraction * length)
    return Text.assemble(("━" * filled, colour), ("─" * (length - filled), LINE))


def _spread(left: Text, right: Text, width: int) -> Text:
    left.truncate(max(width - right.cell_len - 1, 1), overflow="ellipsis", pad=True)
    return Text.assemble(left, " ", right)


def _fraction(value: float, span: tuple[int, int]) -> float:
    return 0.0 if math.isnan(value) else float(np.interp(value, span, (0, 1)))


def _figure(value: float, digits: int = 0) -> str:
    return "–" if math.isnan(value) else f"{value:z.{digits}f}".replace("-", "−")


def _plain(text: str) -> str:
    """Without the characters that could steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
