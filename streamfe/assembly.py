"""The signal's path: which stages a configuration needs, in order."""

import numpy as np

from streamfe.audio.framing import Framer
from streamfe.config import Config
from streamfe.deltas import Deltas
from streamfe.engine.pipeline import Pipeline
from streamfe.engine.stage import Frame, Stage
from streamfe.environment.activity import Activity
from streamfe.environment.bsdcn import Bsdcn
from streamfe.environment.cdcn import Cdcn
from streamfe.environment.fcdcn import Fcdcn, Imfcdcn, Mfcdcn, Sdcn
from streamfe.environment.level import LevelMeter
from streamfe.environment.model import Model
from streamfe.environment.neural import Network, Observe
from streamfe.errors import OptionError
from streamfe.features.families import feature_stages
from streamfe.features.spectrum import Dither, Spectrum
from streamfe.normalization.cmn import Prior, RestoreMean, RunningCmn, SlidingCmn, UtteranceCmn
from streamfe.normalization.rasta import Rasta
from streamfe.trace import Listen, Report

_WORKSPACE = 1024  # values in a frame: room for the widest features and their trace


def assemble(config: Config, stages: list[Stage], environments: int, trace: bool) -> Pipeline:
    """`stages`, behind those that every front end starts with."""
    window = config.window_samples
    opening: list[Stage] = [LevelMeter(window)]
    if config.dither:
        opening.append(Dither(config.dither, config.seed))
    opening += [Spectrum(config), Activity(config)]
    if trace:
        listen = Listen(config, sum(stage.lookahead for stage in stages))
        stages = [listen, *stages, Report(config, listen.spectra)]
    framer = Framer(window, config.hop_samples, config.edges)
    frame = Frame(window, config.fft_points, _WORKSPACE)
    return Pipeline(framer, frame, opening + stages, environments)


def processing_stages(config: Config, model: Model | None) -> list[Stage]:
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
    if config.deltas:
        stages.append(
            Deltas(config.static_dim, config.deltas, config.delta_mode, config.delta_window)
        )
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
            return [UtteranceCmn(config.static_dim, config.max_held_frames, config.cmn_variance)]
    return []


def _prior(config: Config, model: Model | None) -> Prior:
    variance = model["deviation"] ** 2 if model else np.ones(config.static_dim)
    if config.cmn_prior is not None:
        return Prior(np.array(config.cmn_prior), variance, config.cmn_prior_frames)
    if model:
        return Prior(model["mean"], variance, config.cmn_prior_frames)
    return Prior(np.zeros(config.static_dim), variance, 0)
