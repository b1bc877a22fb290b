"""The meter: samples in, and at any time a report on them."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfe.audio.blocks import as_float
from streamfe.audio.samples import to_mono, to_reference
from streamfe.config import Config
from streamfe.engine.lanes import Floats
from streamfe.frames import EchoReport
from streamfe.frontend import FrontEnd, checked_rate
from streamfe.quality.bands import CONFIG
from streamfe.quality.hearing import Hearing
from streamfe.quality.measures import Tally
from streamfe.quality.problems import CANCELLED, RULES, Judge, problem
from streamfe.quality.report import Problem, Report
from streamfe.quality.timeline import Timeline

RECENT_S = 5
_TELEPHONE_HZ = 4800  # the band ends at 3400, and the skirts of gentle filters reach this far
_FAINTEST_HUM_DB = -90
_SILENT_AT_FIRST_S, _SILENT_LATER_S, _WORDLESS_S = 2, 30, 10


class Meter:
    """Measures one stream, a second at a time, in bounded memory and however it is cut up.

    `sample_rate` is from 8000 to 192000 Hz. With `timeline`, it keeps what a plot needs.
    `echo` is its own canceller's report if it is given a reference, or else yours to set.
    `build` makes its front end, for a server that compiles in another process.
    """

    def __init__(
        self,
        sample_rate: float = 16000,
        *,
        timeline: bool = False,
        build: Callable[[Config, int], FrontEnd] = FrontEnd,
    ) -> None:
        self.sample_rate = checked_rate(sample_rate)
        self.timeline = Timeline() if timeline else None
        self.echo: EchoReport | None = None
        self.muted_for_s = 0.0
        self._hearing = Hearing(build(CONFIG, self.sample_rate), self.timeline)
        self._judge = Judge()
        self._recent: deque[Tally] = deque(maxlen=RECENT_S)
        self._canceller: FrontEnd | None = None
        self._samples = np.zeros(self.sample_rate, np.float32)
        self._sides: Floats | None = None  # the first two channels, if there are several
        self._filled = self._gaps = 0

    @property
    def total(self) -> Tally:
        return self._judge.total

    @property
    def seconds(self) -> float:
        """How much has been measured. It grows by 1 at a time until `flush`."""
        return self.total.seconds

    def push(self, samples: ArrayLike, reference: ArrayLike | None = None) -> None:
        """Takes what `FrontEnd.push` does. The measures are of `samples`, with any echo in them."""
        mono = to_mono(samples)
        if reference is not None or self._canceller:
            self._find_echo(mono, reference)
        mono, channels = as_float(mono), np.asarray(samples)
        if channels.ndim == 2 and channels.shape[1] > 1 and self._sides is None:
            self._sides = np.stack([self._samples, self._samples])
        done = 0
        while done < len(mono):
            count = min(len(mono) - done, self.sample_rate - self._filled)
            taken, room = slice(done, done + count), slice(self._filled, self._filled + count)
            self._samples[room] = mono[taken]
            if self._sides is not None:
                sides = mono[taken] if channels.ndim == 1 else as_float(channels[taken, :2]).T
                self._sides[:, room] = sides
            done, self._filled = taken.stop, room.stop
            if self._filled == self.sample_rate:
                self.flush()

    def mark_gap(self) -> None:
        """Say that audio was lost here. It counts as a dropout."""
        self._gaps += 1

    def flush(self) -> None:
        """Measure what is left of the last second."""
        if not self._filled:
            return
        sides = None if self._sides is None else self._sides[:, : self._filled]
        second = self._hearing.tally(self._samples[: self._filled], sides)
        second = second._replace(dropouts=second.dropouts + self._gaps)
        self._judge.take(second, has_gap=self._gaps > 0)
        self._recent.append(second)
        self.muted_for_s = self.muted_for_s + second.muted_s if second.muted_s else 0.0
        self._filled = self._gaps = 0

    def report(self) -> Report:
        """On all that has been measured."""
        return self._report(self.total, self._judge.overall())

    def now(self) -> Report:
        """On the last five seconds, with the problems that hold at present."""
        recent, total = reduce(Tally.plus, self._recent, Tally()), self.total
        problems = self._judge.holding()
        # One side of a call is silent for long stretches, so a pause is not soon a problem.
        patience_s = _SILENT_LATER_S if total.has_speech else _SILENT_AT_FIRST_S
        if recent.cancelled_s > recent.speech_s:
            problems = [problem("silent", self._last(recent.seconds), 1, CANCELLED)]
        elif self.muted_for_s >= patience_s:
            problems = [problem("silent", self._last(self.muted_for_s), 1)]
        elif total.seconds >= _WORDLESS_S and not total.has_speech:
            problems.append(problem("no_speech", self._last(total.seconds), 0))
        return self._report(recent, problems)

    def _last(self, seconds: float) -> list[tuple[float, float]]:
        return [(self.seconds - seconds, self.seconds)]

    def _find_echo(self, mono: Any, reference: ArrayLike | None) -> None:
        played = None if reference is None else to_reference(reference, len(mono))
        if self._canceller is None:
            self._canceller = FrontEnd(CONFIG, self.sample_rate, echo="cancel")
        self._canceller.push(mono, played)
        self.echo = self._canceller.echo

    def _report(self, tally: Tally, problems: list[Problem]) -> Report:
        report = Report(
            round(tally.seconds, 3),
            round(tally.speech_s if tally.has_speech else 0, 2),
            dropouts=round(tally.dropouts),
            dropout_seconds=round(tally.dropout_s, 2),
            muted_seconds=round(tally.muted_s, 2),
            problems=tuple(problems),
        )
        if tally.seconds > tally.muted_s:
            noise_db, clipped = round(tally.noise_db, 1), round(tally.clipped_percent, 2)
            report = replace(report, noise_db=noise_db, clipped_percent=clipped)
            if tally.hum_db > _FAINTEST_HUM_DB:
                report = replace(report, hum_db=round(tally.hum_db, 1), hum_hz=tally.hum_hz)
        if tally.has_speech:
            bandwidth_hz = min(round(tally.bandwidth_hz, -1), self.sample_rate / 2)
            report = replace(
                report,
                difficulty=round(tally.difficulty, 1),
                level_db=round(tally.level_db, 1),
                snr_db=round(tally.snr_db, 1),
                c50_db=round(tally.c50_db, 1),
                bandwidth_hz=bandwidth_hz,
                telephone_band=RULES["muffled"].limit <= bandwidth_hz <= _TELEPHONE_HZ,
            )
        if self.echo and self.echo.delay_ms is not None:
            delay_ms, removed_db = round(self.echo.delay_ms, 1), round(self.echo.removed_db, 1)
            report = replace(report, echo_delay_ms=delay_ms, echo_removed_db=removed_db)
        return report


def check(
    samples: ArrayLike, sample_rate: float = 16000, reference: ArrayLike | None = None
) -> Report:
    """The report on one recording."""
    meter = Meter(sample_rate)
    meter.push(samples, reference)
    meter.flush()
    return meter.report()
