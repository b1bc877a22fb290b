"""Every method in every environment for every speaker, over several processes."""

import itertools
import logging
import multiprocessing
import os
import signal
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait

import numpy as np

from streamfe.engine.lanes import Floats
from streamfe.training.recordings import Report, silently
from streamfe.training.simulation import Simulation
from streamfe_clients.evaluation.audio import microphone_of
from streamfe_clients.evaluation.decoding import Decoded, decode
from streamfe_clients.evaluation.methods import FOUND, RATE, Setup

Key = tuple[str, str, str]  # method, environment, speaker


def _random(simulation: Simulation, speaker: str, seed: int) -> np.random.Generator:
    """The same noise falls on a speaker whichever other speakers and environments are run."""
    names = [zlib.crc32(name.encode()) for name in (simulation.name, speaker)]
    return np.random.default_rng([seed, *names])


def heard_by(simulation: Simulation, speaker: str, stream: list[Floats], seed: int) -> list[Floats]:
    microphone = list(map(microphone_of, stream))
    heard = simulation.hear(microphone, RATE, _random(simulation, speaker, seed))
    return [
        x if given.ndim == 1 else np.column_stack([x, given[:, 1]])
        for x, given in zip(heard, stream, strict=True)
    ]


def scene_of(
    simulation: Simulation, speaker: str, stream: list[Floats], seed: int
) -> tuple[Floats, list[slice]]:
    """The speaker's utterances as one recording, and where each is. A reference keeps in step."""
    microphone = list(map(microphone_of, stream))
    scene, spans = simulation.hear_continuously(
        microphone, RATE, _random(simulation, speaker, seed)
    )
    if stream[0].ndim == 2:
        scene = np.column_stack([scene, np.zeros_like(scene)])
        for span, given in zip(spans, stream, strict=True):
            scene[span, 1] = given[:, 1]
    return scene, spans


def _start_worker(jobs: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # torch would take every core in every worker.
    os.environ.setdefault("OMP_NUM_THREADS", str(max((os.cpu_count() or 1) // jobs, 1)))


def _decode_quietly(key: Key, stream: list[Floats], setup: Setup) -> Decoded:
    """Whisper's faults count as word errors, so its warnings are left out."""
    log = logging.getLogger("streamfe.whisper")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        return decode(key[0], key[1], stream, setup)
    finally:
        log.setLevel(level)


def decode_all(
    streams: dict[str, list[Floats]],
    environments: Sequence[Simulation],
    methods: Sequence[str],
    setup: Setup,
    *,
    jobs: int,
    seed: int = 0,
    report: Report = silently,
) -> dict[Key, Decoded]:
    def tasks() -> Iterator[tuple[Key, list[Floats]]]:
        for simulation, (speaker, stream) in itertools.product(environments, streams.items()):
            if any(method.endswith(FOUND) for method in methods):
                scene, spans = scene_of(simulation, speaker, stream, seed)
                cut = [scene[span] for span in spans]
            else:
                cut = heard_by(simulation, speaker, stream, seed)
            for method in methods:
                yield (method, simulation.name, speaker), [scene] if method.endswith(FOUND) else cut

    total = len(streams) * len(environments) * len(methods)
    results: dict[Key, Decoded] = {}
    if min(jobs, total) == 1:  # a lone worker would only load the recogniser a second time
        for key, heard in tasks():
            report("Decoding", len(results), total)
            results[key] = _decode_quietly(key, heard, setup)
        return results

    running: dict[Future[Decoded], Key] = {}
    waiting = tasks()
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, context, _start_worker, (jobs,)) as pool:
        try:
            while len(results) < total:
                report("Decoding", len(results), total)
                # Only a few wait at a time, since each holds its audio.
                for key, heard in itertools.islice(waiting, 2 * jobs - len(running)):
                    running[pool.submit(_decode_quietly, key, heard, setup)] = key
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    results[running.pop(future)] = future.result()
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()  # a stream can take minutes
            raise
    return results
