"""How well the bundled model tells its environments apart, follows a change, and corrects.

    python -m benchmarks.environments CORPUS [--model MODEL]

Speech is from the corpus's dev speakers, and every environment is simulated.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from streamfe import FrontEnd
from streamfe.training.recipe import read_recipe, simulations
from streamfe.training.recordings import read_at, read_pairs
from streamfe.training.simulation import Simulation
from streamfe_clients.evaluation.decoding import listen
from streamfe_clients.evaluation.listing import read_listing
from streamfe_clients.evaluation.methods import RATE, Setup
from streamfe_clients.evaluation.run import heard_by

RECIPES = Path(__file__).parents[1] / "recipes"


def speakers_of(listing: Path) -> dict[str, list[np.ndarray]]:
    streams: dict[str, list[np.ndarray]] = {}
    for recording in read_listing(listing):
        streams.setdefault(recording.speaker, []).append(read_at(recording.path, RATE))
    return streams


def environments_of(recipe: str, corpus: Path, speakers: dict) -> list[Simulation]:
    speech = [samples for stream in speakers.values() for samples in stream]
    return simulations(read_recipe(RECIPES / recipe), corpus, RATE, speech)


def selection_accuracy(config, environment, speakers) -> float:
    """The share of utterances that are given the right environment, each speaker from cold."""
    streams = (heard_by(environment, *item, seed=1) for item in speakers.items())
    return float(np.mean([c == environment.name for s in streams for c in listen(config, s)[1]]))


def seconds_to_follow(config, before, after, stream) -> tuple[float, int]:
    """Speech heard in `after` until it is chosen, and how often the choice changes once it is."""
    front_end = FrontEnd(config)
    front_end.push(np.concatenate(heard_by(before, "before", stream, 1)))
    frames = front_end.push(np.concatenate(heard_by(after, "after", stream, 1)))
    chosen = frames.environment[frames.speech]
    right = np.flatnonzero(chosen == front_end.environments.index(after.name))
    if not len(right):
        return np.inf, 0
    return right[0] / 100, int(np.count_nonzero(np.diff(chosen[right[0] :])))


def cepstral_distance(config, clean, heard) -> float:
    """The RMS distance of a stream's frames from the clean recording's, after CMN alone."""
    target = np.concatenate(listen(Setup().config("running-cmn"), clean)[0])
    errors = np.concatenate(listen(config, heard)[0]) - target
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--model", action="append", default=[])
    arguments = parser.parse_args()
    corpus, setup = arguments.corpus, Setup(tuple(arguments.model))
    speakers = speakers_of(corpus / "an4/dev.tsv")
    readers = speakers_of(corpus / "librispeech/dev.tsv")
    own = [Simulation("clean"), *environments_of("default.toml", corpus, speakers)]

    print("% of utterances chosen rightly: MFCDCN and IMFCDCN on AN4, then on LibriSpeech")
    table = []
    for environment in own:
        table.append(
            [
                100 * selection_accuracy(setup.config(method), environment, group)
                for group in (speakers, readers)
                for method in ("mfcdcn", "imfcdcn")
            ]
        )
        print(f"  {environment.name:18}", *(f"{share:6.1f}" for share in table[-1]))
    print(f"  {'mean':18}", *(f"{share:6.1f}" for share in np.mean(table, axis=0)))

    changes = zip(itertools.permutations(own, 2), itertools.cycle(speakers.values()))
    config = setup.config("imfcdcn")
    seconds, flickers = np.transpose([seconds_to_follow(config, *pair, s) for pair, s in changes])
    print(
        f"After each of {len(seconds)} changes, seconds of speech until the new one is chosen: "
        f"median {np.median(seconds):.1f}, within 10 s {np.mean(seconds <= 10):.0%}, "
        f"never {np.isinf(seconds).sum()}; it then stays in {np.mean(flickers == 0):.0%}"
    )

    methods = ("running-cmn", "imfcdcn", "neural")
    print("Cepstral distance to the clean recording:", ", ".join(methods))
    groups = {
        environment.name: [(s, heard_by(environment, name, s, 0)) for name, s in speakers.items()]
        for environment in environments_of("dev.toml", corpus, speakers)
    }
    pairs = read_pairs(corpus / "pairs/clean", corpus / "pairs/noisy", RATE)
    groups["pairs"] = [(pair.clean, pair.heard) for pair in pairs]
    for name, group in groups.items():
        means = [np.mean([cepstral_distance(setup.config(m), *p) for p in group]) for m in methods]
        print(f"  {name:18}", *(f"{mean:6.1f}" for mean in means))


if __name__ == "__main__":
    main()
