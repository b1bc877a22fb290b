"""Prometheus metrics. Every label takes its values from a list that no client can lengthen."""

import os

from prometheus_client import (
    REGISTRY,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    generate_latest,
)
from prometheus_client.multiprocess import MultiProcessCollector

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"  # where several workers keep their values

STREAMS = Gauge("streamfe_streams", "Open streams.", multiprocess_mode="livesum")
SUBSCRIBERS = Gauge("streamfe_subscribers", "Open subscriptions.", multiprocess_mode="livesum")
UPLOADS = Gauge("streamfe_uploads", "Uploads in progress.", multiprocess_mode="livesum")
FRAMES = Counter("streamfe_frames", "Frames computed.")
GAPS = Counter("streamfe_gaps", "Gaps reported.", ["cause"])
ERRORS = Counter("streamfe_errors", "Refusals and failures.", ["code"])
ENVIRONMENTS = Counter("streamfe_environments_chosen", "Choices of environment.", ["environment"])

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0)
LATENCY = Histogram(
    "streamfe_latency_seconds", "From reading audio to writing its frames.", buckets=_BUCKETS
)
LOOP_LAG = Histogram(
    "streamfe_loop_lag_seconds", "How long ready work waits for the worker.", buckets=_BUCKETS
)


def exposition() -> bytes:
    if SHARED_FOLDER not in os.environ:
        return generate_latest(REGISTRY)
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)
