"""The signal's path: which stages a configuration needs, in order."""

from pkgutil import resolve_name

import numpy as np

from streamfe.audio.resampler import PairResampler, Resampler
from streamfe.cleaning.cleaner import Cleaner
from streamfe.cleaning.gate import EchoGate
from streamfe.compensation.bsdcn import Bsdcn
from streamfe.compensation.cdcn import Cdcn
from streamfe.compensation.fcdcn import Fcdcn, Imfcdcn, Mfcdcn, Sdcn
from streamfe.compensation.model import Model
from streamfe.compensation.neural import Network, Observe
from streamfe.config import Config
from streamfe.detection.activity import Activity
from streamfe.detection.background import Background
from streamfe.detection.endpointer import Endpointer
from streamfe.detection.learned import LearnedDetector, WordDetector
from streamfe.detection.level import LevelMeter
from streamfe.detection.model import DetectorModel
from streamfe.detection.nearest import NearestTalker
from streamfe.detection.splitter import Splitter
from streamfe.detection.steering import Steering
from streamfe.engine.frame import WorkingFrame, values
from streamfe.engine.framing import Framer
from streamfe.engine.pipeline import Pipeline
from streamfe.engine.sample_chain import SampleStage
from streamfe.engine.stage import Stage, check_chain
from streamfe.errors import ModelError, OptionError
from streamfe.families import FAMILIES
from streamfe.features.deltas import Deltas
from streamfe.features.spectrum import Dither, Spectrum
from streamfe.features.stacking import Stack
from streamfe.features.trace import AttachSpectrum, KeepSpectrum
from streamfe.features.wpe import Wpe
from streamfe.formats.cmvn import Cmvn
from streamfe.normalization.cmn import (
    GlobalCmvn,
    Prior,
    RestoreMean,
    RunningCmn,
    SlidingCmn,
    UtteranceCmn,
)
from streamfe.normalization.rasta import Rasta

_LEAST_WIDTH = 1024  # values in a frame: stages also use those past the features as scratch space


def with_resamplers(source: int, stages: list[SampleStage], target: int) -> list[SampleStage]:
    """The way from `source` Hz to `target` Hz through `stages`, each of which has its own rate."""
    chain: list[SampleStage] = []
    for at, stage in enumerate(stages):
        if stage.rate != source:
            keeps_reference = any(later.takes_reference for later in stages[at:])
            chain.append((PairResampler if keeps_reference else Resampler)(source, stage.rate))
        chain.append(stage)
        source = stage.rate
    return chain if source == target else [*chain, Resampler(source, target)]


def assemble(
    config: Config,
    front: list[SampleStage],
    stages: list[Stage],
    dim: int,
    detector: DetectorModel | None,
    environments: int,
    trace: bool,
) -> Pipeline:
    """`stages`, which leave `dim` values, behind those that every front end starts with."""
    window = config.window_samples
    framer = Framer(window, config.hop_samples, config.edges)
    chain: list[Stage] = [LevelMeter(window)]
    if config.dither:
        chain.append(Dither(config.dither, config.seed))
    chain += [Spectrum(config), Activity(config)]
    if detector:
        kind = WordDetector if config.detector == "learned-2" else LearnedDetector
        chain += [kind(detector, framer, config.analysis_rate), Background(config)]
    cancellers = (s for s in front if isinstance(s, Cleaner) and s.takes_reference)
    chain += [EchoGate(cleaner, framer, config) for cleaner in cancellers]
    if config.talkers == "nearest":
        chain.append(NearestTalker(config))
    chain.append(Endpointer(config))
    if config.adapt_to == "speech":
        chain.append(Steering(config))
    if trace:
        kept = KeepSpectrum(config, sum(stage.lookahead for stage in stages))
        stages = [kept, *stages, AttachSpectrum(config, kept.spectra)]
    chain += stages
    if config.max_speech_ms:
        chain.append(Splitter(config))
    check_chain(chain, values(dim))
    frame = WorkingFrame(window, config.fft_points, max(dim, _LEAST_WIDTH))
    return Pipeline(framer, frame, chain, environments)


def feature_stages(config: Config) -> list[Stage]:
    """From the samples or the spectrum to the static features."""
    make = FAMILIES[config.feature].stages
    stages: list[Stage] = list((resolve_name(make) if isinstance(make, str) else make)(config))
    return [Wpe(config), *stages] if config.dereverb == "wpe" else stages


def processing_stages(config: Config, model: Model | None, cmvn: Cmvn | None = None) -> list[Stage]:
    """From the spectrum to the finished features."""
    if model is None or config.compensation == "none":
        stages = [*feature_stages(config), *_cmn(config, model)]
    elif config.compensation == "cdcn":
        stages = [*feature_stages(config), Cdcn(config, model), *_cmn(config, model)]
    else:
        stages = observing_stages(config, model)
        cmn = next(stage for stage in stages if isinstance(stage, RunningCmn))
        stages.append(_compensation(config, model, cmn))
        if config.cmn != "running" or config.cmn_variance:
            # Models learn behind the running mean. For any other, it is put back first.
            stages += [RestoreMean(config.static_dim), *_cmn(config, model)]
    if config.rasta != "none":
        stages.append(Rasta(config.static_dim, config.rasta, config.rasta_pole))
    places = {config.static_dim: len(stages)}  # the last place at which rows have each size
    if config.deltas:
        stages.append(
            Deltas(config.static_dim, config.deltas, config.delta_mode, config.delta_window)
        )
        places[config.frame_dim] = len(stages)
    if config.stack_frames > 1 or config.stack_stride > 1:
        stages.append(Stack(config))
        places[config.dim] = len(stages)
    if cmvn:
        if len(cmvn.shift) not in places:
            raise ModelError(
                f"{config.cmvn} is for rows of {len(cmvn.shift)} values, and these have "
                f"{' or '.join(map(str, places))}: use the preset and options that it was made with"
            )
        scale = cmvn.scale if config.cmvn_variance else np.ones(len(cmvn.scale))
        stages.insert(places[len(scale)], GlobalCmvn(cmvn.shift, scale))
    return stages


def observing_stages(config: Config, model: Model) -> list[Stage]:
    """From the spectrum to what a model's compensation is given, in training as in use."""
    stages = [*feature_stages(config), RunningCmn(_prior(config, model), config.cmn_frames)]
    if config.compensation != "neural":
        return stages
    if any(stage.lookahead for stage in stages):
        raise OptionError(f"compensation=neural cannot follow {config.feature}, which looks ahead")
    return [*stages, Observe(config)]


def _compensation(config: Config, model: Model, cmn: RunningCmn) -> Stage:
    match config.compensation:
        case "sdcn":
            return Sdcn(model, str(config.environment))
        case "fcdcn":
            return Fcdcn(model, str(config.environment))
        case "mfcdcn":
            return Mfcdcn(model, config.max_held_frames)
        case "bsdcn":
            return Bsdcn(model)
        case "neural":
            return Network(model)
    return Imfcdcn(model, config.environment_frames, cmn)


def _cmn(config: Config, model: Model | None) -> list[Stage]:
    match config.cmn:
        case "running":
            return [RunningCmn(_prior(config, model), config.cmn_frames, config.cmn_variance)]
        case "sliding":
            return [SlidingCmn(_prior(config, None), config.cmn_window, config.cmn_variance)]
        case "utterance":
            return [UtteranceCmn(config)]
    return []


def _prior(config: Config, model: Model | None) -> Prior:
    variance = model["deviation"] ** 2 if model else np.ones(config.static_dim)
    if config.cmn_prior is not None:
        return Prior(np.array(config.cmn_prior), variance, config.cmn_prior_frames)
    if model:
        return Prior(model["mean"], variance, config.cmn_prior_frames)
    return Prior(np.zeros(config.static_dim), variance, 0)
