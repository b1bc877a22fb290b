"""Compiling ahead of time, and away from live streams, for servers and images."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from streamfe.config import Config
from streamfe.engine import cache as kernel_cache
from streamfe.engine.compiler import (
    NotCachedError,
    from_cache_only,
    native,
    step_address,
    warn_once,
)
from streamfe.engine.frame import WorkingFrame
from streamfe.engine.lanes import Floats
from streamfe.frontend import FrontEnd
from streamfe.normalization.cmn import GlobalCmvn
from streamfe.presets import PRESETS, resolve
from streamfe.protocol import write_marks

Plan = tuple[Config, int, bool]  # a front end's options, its sample rate, and whether it traces

# Between them and the presets, these use every stage. A stage is compiled once for all sizes.
_VARIANTS: list[dict[str, Any]] = [
    {"cmn": "sliding", "rasta": "highpass", "dither": 1, "max_speech_ms": 1000},
    {"cmn": "utterance", "compensation": "mfcdcn"},
    {"compensation": "sdcn", "environment": "clean"},
    {"compensation": "fcdcn", "environment": "clean"},
    {"echo": "cancel", "denoise": "learned", "talkers": "nearest"},
    {"compensation": "cdcn"},
    {"compensation": "bsdcn"},
    {"compensation": "none", "analysis_rate": 8000, "high_hz": 3500, "fft_size": 256},
]
_NICENESS = 10


def compile_all(*, aside: bool = False) -> None:
    """Compile every stage, or load it from the cache. No front end compiles after this.

    With `aside`, what is not in the cache is compiled as by `build_aside`.
    """
    plans: list[Plan] = [(config, 16000, False) for config in PRESETS.values()]
    plans += [(resolve("robust", options), 48000, True) for options in _VARIANTS]
    for at, plan in enumerate(plans):
        if aside:
            _build_or_delegate(plan, plans[at:])
        else:
            _build(plan)
    step_address(GlobalCmvn(np.zeros(1), np.ones(1)), WorkingFrame(16, 16, 1))  # it needs a file


@cache
def compiled_write_marks() -> Callable[[Floats, bytearray], bool]:
    """The protocol's `write_marks`, which in Python takes longer than the frames do."""
    return native(write_marks, np.empty((0, 0), np.float32), bytearray())


def build_aside(config: Config, sample_rate: int, *, trace: bool = False) -> FrontEnd:
    """A front end whose kernels, if they need compiling, are compiled by another process.

    The compiler holds Python's lock for seconds on end, which would stall every other thread.
    """
    plan = config, sample_rate, trace
    return _build_or_delegate(plan, [plan])


def _build(plan: Plan) -> FrontEnd:
    compiled_write_marks()  # a server needs it with any front end
    return FrontEnd(plan[0], plan[1], trace=plan[2])


def _build_or_delegate(plan: Plan, delegated: Iterable[Plan]) -> FrontEnd:
    with suppress(NotCachedError), from_cache_only():
        return _build(plan)
    if kernel_cache.is_writable():
        warn_once("Another process is compiling for this processor. It takes some seconds, once.")
        orders = json.dumps(
            [(config.model_dump(mode="json"), *rest) for config, *rest in delegated]
        )
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", "-m", __name__]
        quiet = subprocess.DEVNULL  # if it fails, so will the line below, and that says why
        with suppress(OSError):
            subprocess.run(command, input=orders.encode(), env=environment, stderr=quiet)
    return _build(plan)


if __name__ == "__main__":
    parent = os.getppid()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    for options, rate, trace in json.load(sys.stdin):
        if os.getppid() == parent:  # or else the server has stopped
            _build((Config(**options), rate, trace))
