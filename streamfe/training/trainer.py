"""Whole models: new ones, and copies that learn more."""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamfe.cleaning.model import CleanerModel, Task
from streamfe.compensation.model import CLEAN, Model, check_names
from streamfe.config import Config
from streamfe.detection.model import DetectorModel
from streamfe.engine.archive import Arrays
from streamfe.errors import AudioError, MissingExtraError, OptionError
from streamfe.features.banks import lifter_weights
from streamfe.frames import joined
from streamfe.presets import PRESETS
from streamfe.training.clusters import Table, fit_codebook, fit_mixture
from streamfe.training.features import Example, example, is_counted, static_features
from streamfe.training.harder_scenes import HarderScenes, with_sharp_edges
from streamfe.training.pairs import ContinuousPairs, RandomPairs
from streamfe.training.recordings import Pair, Report, Speech, Stream, silently
from streamfe.training.scenes import Scenes
from streamfe.training.simulation import Simulation
from streamfe.training.tables import SNR_BINS, fit_cues, fit_environment

LEAST_SPEECH_FRAMES = 500
_STREAMS_EACH = 64  # of one simulated environment: some 40 minutes, ample for the tables
_GAUSSIANS = 32
_NETWORK_STREAM_S = 24


@dataclass(frozen=True)
class Material:
    """What a model learns from. Audio is at the front end's analysis rate."""

    speech: Sequence[Speech] = ()
    simulations: Sequence[Simulation] = ()
    pairs: Mapping[str, Sequence[Pair]] = field(default_factory=dict)

    @property
    def clean(self) -> list[Stream]:
        paired = [pair.clean for pairs in self.pairs.values() for pair in pairs]
        return [speech.audio for speech in self.speech] or paired


def train_tables(
    config: Config,
    material: Material,
    *,
    base: Model | None = None,
    codewords: int = 8,
    refined: bool = True,
    seed: int = 0,
    report: Report = silently,
) -> Model:
    """A model for IMFCDCN and its family. With `base`, a copy of it with more environments."""
    config = config.model_copy(update={"compensation": "imfcdcn"})
    simulations = [*([] if base else [Simulation(CLEAN)]), *material.simulations]
    names = [*(simulation.name for simulation in simulations), *material.pairs]
    check_names([*(base.environments if base else ()), *names])
    if base:
        base.require(config)
        model, arrays, refined = base, dict(base.arrays), "refinements" in base.parts
    else:
        model = _describe_speech(config, material.clean, report)
        arrays = _describe_clean(config, model, material.clean, codewords, refined, seed)

    def pairs_of(simulation: Simulation) -> Iterator[Pair]:
        random = np.random.default_rng([seed, zlib.crc32(simulation.name.encode())])
        streams = material.clean
        for index in random.permutation(len(streams))[:_STREAMS_EACH]:
            yield Pair(
                streams[index], simulation.hear(streams[index], config.analysis_rate, random)
            )

    rows = []
    for done, pairs in enumerate([*map(pairs_of, simulations), *material.pairs.values()]):
        report("Learning environments", done, len(names))
        examples = [example(config, model, pair) for pair in pairs]
        _require_enough(sum(len(e.clean) for e in examples), f"environment {names[done]!r}")
        row = fit_environment(examples, arrays["codebook"], arrays["scale"], refined)
        if refined:
            row |= fit_cues(examples, arrays["scale"], cepstral=config.takes("cepstra"))
        rows.append(row)
    report("Learning environments", len(names), len(names))
    for name in rows[0]:
        arrays[name] = np.stack([*arrays.get(name, ()), *(row[name] for row in rows)])
    return dataclasses.replace(model, environments=(*model.environments, *names), arrays=arrays)


def train_neural(
    config: Config,
    material: Material,
    *,
    base: Model | None = None,
    hours: float = 5,
    epochs: float = 5,
    rate: float | None = None,
    seed: int = 0,
    report: Report = silently,
) -> Model:
    """A model for `compensation=neural`, from `hours` of simulation and from the pairs.

    With `base`, its network is fine-tuned. `rate` is the highest learning rate.
    """
    try:
        from streamfe.training.network import train_network
    except ModuleNotFoundError:
        raise MissingExtraError("training a network", "train") from None
    config = config.model_copy(update={"compensation": "neural"})
    if base:
        base.require(config)
    model = base or _describe_speech(config, material.clean, report)
    examples = [example(config, model, pair) for pairs in material.pairs.values() for pair in pairs]
    # Without clean examples, a network would learn to correct every stream.
    examples += [
        example(config, model, Pair(pair.clean, pair.clean))
        for pairs in material.pairs.values()
        for pair in pairs[::4]
    ]
    count = round(hours * 3600 / _NETWORK_STREAM_S) if material.speech else 0
    # A front end that waits for speech can learn from long pauses. Any other would adapt to them.
    drawer = ContinuousPairs if config.adapt_to == "speech" and material.speech else RandomPairs
    random_pairs = drawer(
        _aligned(config, material.speech, report), material.simulations, config.analysis_rate
    )
    for index in range(count):
        report("Simulating", index + 1, count)
        pair = random_pairs.draw(_NETWORK_STREAM_S, np.random.default_rng([seed, index]))
        drawn = example(config, model, pair)
        # Half precision, because all of it stays in memory.
        examples.append(dataclasses.replace(drawn, heard=drawn.heard.astype(np.float16)))
    examples = [e for e in examples if len(e.clean)]
    _require_enough(sum(len(e.clean) for e in examples), "the training material")
    network = train_network(examples, model, epochs, seed, report, rate)
    return dataclasses.replace(model, arrays=model.arrays | network)


def train_detector(
    material: Material,
    *,
    hours: float,
    epochs: float,
    seed: int = 0,
    report: Report = silently,
    base: DetectorModel | None = None,
) -> DetectorModel:
    """A speech detector, from clean speech at 16 kHz and from rooms and sounds without any.

    With `base`, that detector goes on to learn sharper edges and harder scenes, for `learned-2`.
    """
    try:
        from streamfe.training import detector
    except ModuleNotFoundError:
        raise MissingExtraError("training a detector", "train") from None
    utterances = [samples for stream in material.clean for samples in stream]
    speech = detector.labelled(utterances, report)
    if base:
        speech = list(map(with_sharp_edges, speech))
    drawer = HarderScenes if base else Scenes
    scenes = drawer(speech, material.simulations, np.random.default_rng(seed))
    examples = detector.simulate(scenes, hours, seed, report)
    return DetectorModel(detector.fit(examples, epochs, seed, report, base))


def train_cleaner(
    task: Task,
    material: Material,
    *,
    hours: float,
    epochs: float,
    seed: int = 0,
    report: Report = silently,
) -> CleanerModel:
    """The network of `echo=cancel` or `denoise=learned`, from what a detector is trained on."""
    try:
        from streamfe.training import cleaner, detector
    except ModuleNotFoundError:
        raise MissingExtraError("training a network", "train") from None
    utterances = [samples for stream in material.clean for samples in stream]
    speech = detector.labelled(utterances, report)
    if task == "denoise":
        speech = cleaner.quietest(speech)
    scenes = Scenes(speech, material.simulations, np.random.default_rng(seed))
    examples = cleaner.simulate(task, scenes, hours, seed, report)
    return CleanerModel(task, cleaner.fit(task, examples, epochs, seed, report))


def _aligned(config: Config, speech: Sequence[Speech], report: Report) -> Sequence[Speech]:
    """With labels for PocketSphinx to judge by, given transcripts and its own features."""
    if config.analysis != PRESETS["sphinx"].analysis or not any(any(s.texts) for s in speech):
        return speech
    try:
        from streamfe.training.senones import Aligner
    except ModuleNotFoundError:
        raise MissingExtraError("training a network with transcripts", "train") from None
    aligner, aligned = Aligner(), list[Speech]()
    for stream in speech:
        report("Aligning transcripts", len(aligned) + 1, len(speech))
        cepstra = [frames.features for frames in static_features(config, stream.audio)]
        labels = list(map(aligner.labels, cepstra, stream.texts))
        aligned.append(dataclasses.replace(stream, labels=labels))
    return aligned


def _describe_speech(config: Config, streams: Sequence[Stream], report: Report) -> Model:
    """The least model: the mean of clean speech, and its spread around each stream's own mean."""
    parts, spoken = [], 0
    for done, stream in enumerate(streams, 1):
        frames = joined(static_features(config, stream))
        spoken += int(frames.speech.sum())
        parts.append(frames.features[is_counted(frames)].astype(np.float64))
        report("Analysing clean speech", done, len(streams))
    _require_enough(spoken, "the clean audio")
    deviation = np.concatenate([p - p.mean(axis=0) for p in parts if len(p)]).std(axis=0)
    arrays = {"mean": np.concatenate(parts).mean(axis=0), "deviation": deviation + 1e-4}
    return Model(config.analysis, (), {k: v.astype(np.float32) for k, v in arrays.items()})


def _describe_clean(
    config: Config,
    model: Model,
    streams: Sequence[Stream],
    codewords: int,
    refined: bool,
    seed: int,
) -> Arrays:
    """The codebook, and what the methods without stereo data know of clean speech."""
    random = np.random.default_rng(seed)
    examples: list[Example] = [example(config, model, Pair(s, s)) for s in streams]
    deviation = model["deviation"]
    scale = deviation if refined else np.full_like(deviation, np.sqrt(np.mean(deviation**2)))
    x = np.concatenate([e.clean for e in examples]) / scale
    snr_db = np.concatenate([e.snr_db for e in examples])
    if codewords * 20 > len(x):
        raise OptionError(f"there is too little speech for {codewords} codewords: ask for fewer")
    arrays = {
        "scale": scale,
        "codebook": fit_codebook(x, codewords, random),
        "snr_means": [part.mean(axis=0) for part in np.array_split(x[snr_db.argsort()], SNR_BINS)],
    }
    # CDCN's physics holds for cosine transforms of natural logarithms of power.
    lifter = lifter_weights(config)
    if config.feature == "mfcc" and not config.energy and config.log != "whisper" and lifter.all():
        arrays |= _mixture((x * scale + model["mean"]) / lifter, snr_db, random)
    return model.arrays | {name: np.asarray(a, np.float32) for name, a in arrays.items()}


def _mixture(cepstra: Table, snr_db: Table, random: np.random.Generator) -> Arrays:
    """Gaussians of which the first is silence."""
    quiet = snr_db.argsort().argsort() < 0.15 * len(snr_db)
    weights, means, variances = fit_mixture(cepstra[~quiet], _GAUSSIANS - 1, random)
    return {
        "mixture_weights": np.r_[quiet.mean(), weights * (1 - quiet.mean())],
        "mixture_means": np.vstack([cepstra[quiet].mean(axis=0), means]),
        "mixture_variances": np.vstack([cepstra[quiet].var(axis=0), variances]) + 1e-4,
    }


def _require_enough(frames: int, where: str) -> None:
    if frames < LEAST_SPEECH_FRAMES:
        raise AudioError(
            f"{where} has {frames} frames of speech, and training needs at least "
            f"{LEAST_SPEECH_FRAMES}: a few minutes give a useful model"
        )
