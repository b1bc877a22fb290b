"""The listed recordings in memory, at the rate at which they are evaluated."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamfe.audio.blocks import as_float
from streamfe.audio.files import naming
from streamfe.audio.samples import to_mono
from streamfe.engine.lanes import Floats
from streamfe.errors import AudioError
from streamfe.frontend import checked_rate
from streamfe.training.recordings import MAX_RECORDING_S, MAX_TOTAL_S, Report, resample
from streamfe_clients.evaluation.methods import RATE
from streamfe_clients.reading import Reading


def read_all(paths: list[Path], reading: Reading, report: Report) -> Iterator[Floats]:
    """Mono, or with a reference channel (samples, 2): the microphone and then the reference."""
    total = 0
    for done, path in enumerate(paths, 1):
        samples = _read(path, reading)
        if (total := total + len(samples)) > MAX_TOTAL_S * RATE:
            raise AudioError(f"the recordings last over {MAX_TOTAL_S // 3600} hours: take fewer")
        report("Reading", done, len(paths))
        yield samples


def microphone_of(samples: Floats) -> Floats:
    return samples if samples.ndim == 1 else np.ascontiguousarray(samples[:, 0])


def _read(path: Path, reading: Reading) -> Floats:
    blocks, length = [], 0
    with reading.open(path) as audio:
        with naming(audio):
            rate = checked_rate(audio.sample_rate)
        for block in map(as_float, audio.blocks()):
            with naming(audio):
                blocks.append([to_mono(x) for x in (block.T if audio.has_reference else [block])])
            if (length := length + len(block)) > MAX_RECORDING_S * rate:
                raise AudioError(f"{path} is over {MAX_RECORDING_S // 3600} hours long: split it")
    signals = [resample(np.concatenate(parts), rate, RATE) for parts in zip(*blocks, strict=True)]
    return np.column_stack(signals) if audio.has_reference else signals[0]
