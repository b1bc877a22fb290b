"""Prometheus metrics. Every label takes its values from a list that no client can lengthen."""

import os

import numpy as np
from prometheus_client import (
    REGISTRY,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    generate_latest,
)
from prometheus_client.multiprocess import MultiProcessCollector

from streamfe.quality import CODES

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"  # where several workers keep their values


class _BulkHistogram(Histogram):
    def observe_all(self, amounts: list[float]) -> None:
        self._sum.inc(sum(amounts))
        counts = np.bincount(np.searchsorted(self._upper_bounds, amounts))
        for bucket, count in zip(self._buckets, counts.tolist(), strict=False):
            bucket.inc(count)


STREAMS = Gauge("streamfe_streams", "Open streams.", multiprocess_mode="livesum")
SUBSCRIBERS = Gauge("streamfe_subscribers", "Open subscriptions.", multiprocess_mode="livesum")
UPLOADS = Gauge("streamfe_uploads", "Uploads in progress.", multiprocess_mode="livesum")
PROBLEMS = Gauge(
    "streamfe_stream_problems",
    "Measured streams whose audio has this problem now.",
    ["code"],
    multiprocess_mode="livesum",
)
NO_PROBLEM = "none"
for _code in (*CODES, NO_PROBLEM):
    PROBLEMS.labels(_code)  # an alert needs the series before its first problem
FRAMES = Counter("streamfe_frames", "Frames computed.")
GAPS = Counter("streamfe_gaps", "Gaps reported.", ["cause"])
ERRORS = Counter("streamfe_errors", "Refusals and failures.", ["code"])
ENVIRONMENTS = Counter("streamfe_environments_chosen", "Choices of environment.", ["environment"])

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0)
LATENCY = _BulkHistogram(
    "streamfe_latency_seconds", "From reading audio to writing its frames.", buckets=_BUCKETS
)
LOOP_LAG = Histogram(
    "streamfe_loop_lag_seconds", "How long ready work waits for the worker.", buckets=_BUCKETS
)


class _Tally:
    """What is counted for every message. Telling the metrics each time costs as much as a frame."""

    def __init__(self) -> None:
        self.frames = 0
        self.latencies: list[float] = []

    def hand_over(self) -> None:
        """Call it on the event loop, where the counting is done."""
        FRAMES.inc(self.frames)
        if self.latencies:
            LATENCY.observe_all(self.latencies)
        self.frames, self.latencies = 0, []


TALLY = _Tally()


def exposition() -> bytes:
    if SHARED_FOLDER not in os.environ:
        return generate_latest(REGISTRY)
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)
