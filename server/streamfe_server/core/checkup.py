"""What is wrong with a live stream's audio, as it arrives and before any cleaning."""

from typing import Any

from numpy.typing import NDArray

from streamfe.frames import EchoReport
from streamfe.protocol import encode_text
from streamfe.quality import Meter, advice_on
from streamfe.quality.report import VERSION
from streamfe.warmup import build_aside
from streamfe_server import metrics


class Checkup:
    """`now` and `advice` are on the last few seconds. Building one belongs on a thread."""

    def __init__(self, sample_rate: int) -> None:
        self.meter = Meter(sample_rate, build=build_aside)
        self._counted: set[str] = set()
        self._judge()

    def hear(self, samples: NDArray[Any], echo: EchoReport | None = None) -> bool:
        """Returns whether there is a new verdict, as there is once a second."""
        meter, before = self.meter, self.meter.seconds
        meter.push(samples)
        if meter.seconds == before:
            return False
        meter.echo = echo
        self._judge()
        return True

    def message(self) -> str:
        """The `quality` message, which reports on the whole stream so far."""
        return encode_text("quality", version=VERSION, report=self.meter.report().to_dict())

    def close(self) -> None:
        """The metrics count it no longer."""
        self._count(set())

    def _judge(self) -> None:
        self.now = self.meter.now()
        self.advice = advice_on(self.now, self.meter.muted_for_s)
        if self.meter.seconds:
            self._count({problem.code for problem in self.now.problems} or {metrics.NO_PROBLEM})

    def _count(self, codes: set[str]) -> None:
        for code in codes ^ self._counted:
            metrics.PROBLEMS.labels(code).inc(1 if code in codes else -1)
        self._counted = codes
