"""The signal's path: which stages a configuration needs, in order."""

import numpy as np

from streamfe.audio.framing import Framer
from streamfe.config import Config
from streamfe.deltas import Deltas
from streamfe.engine.pipeline import Pipeline
from streamfe.engine.stage import Frame, Stage
from streamfe.environment.activity import Activity
from streamfe.environment.level import LevelMeter
from streamfe.features.families import feature_stages
from streamfe.features.spectrum import Dither, Spectrum
from streamfe.normalization.cmn import Prior, RunningCmn, SlidingCmn, UtteranceCmn
from streamfe.normalization.rasta import Rasta
from streamfe.trace import Listen, Report

_WORKSPACE = 1024  # values in a frame: room for the widest features and their trace


def assemble(config: Config, model: None, trace: bool) -> Pipeline:
    dim, window = config.static_dim, config.window_samples
    listening: list[Stage] = [LevelMeter(window)]
    if config.dither:
        listening.append(Dither(config.dither, config.seed))
    listening += [Spectrum(config), Activity(config)]
    stages = [*feature_stages(config), *_normalisation(config, model)]
    if config.rasta != "none":
        stages.append(Rasta(dim, config.rasta, config.rasta_pole))
    if config.deltas:
        stages.append(Deltas(dim, config.deltas, config.delta_mode, config.delta_window))
    if trace:
        listen = Listen(config, sum(stage.lookahead for stage in stages))
        stages = [listen, *stages, Report(config, listen.spectra)]
    framer = Framer(window, config.hop_samples, config.edges)
    frame = Frame(window, config.fft_points, _WORKSPACE)
    return Pipeline(framer, frame, listening + stages, 0)


def _normalisation(config: Config, model: None) -> list[Stage]:
    dim = config.static_dim
    prior = Prior(np.zeros(dim), np.ones(dim), 0)
    if config.cmn_prior:
        prior = Prior(np.array(config.cmn_prior), np.ones(dim), config.cmn_prior_frames)
    match config.cmn:
        case "running":
            return [RunningCmn(prior, config.cmn_frames, config.cmn_variance)]
        case "sliding":
            return [SlidingCmn(prior, config.cmn_frames, config.cmn_variance)]
        case "utterance":
            return [UtteranceCmn(dim, config.max_held_frames, config.cmn_variance)]
    return []
