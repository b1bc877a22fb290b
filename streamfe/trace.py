"""The spectrum as it was heard, carried past the other stages for monitors to draw."""

from streamfe.config import Config
from streamfe.engine.lanes import LANES, Floats, copy, load, log, store, zeros
from streamfe.engine.stage import Frame, Stage
from streamfe.engine.structs import kernel
from streamfe.environment.level import DB
from streamfe.features.mel import bank_matrix


class Listen(Stage):
    """Keeps each frame's band energies in dB until the frame leaves. Snapshots omit them."""

    def __init__(self, config: Config, lookahead: int) -> None:
        self.bank = bank_matrix(config)
        self.spectra = zeros(lookahead + 1, config.bands)

    @kernel
    def step(self, frame: Frame) -> bool:
        row = self.spectra[frame.index % len(self.spectra)]
        self.bank.apply(frame.power, row)
        for i in range(0, len(row), LANES):
            store(row, i, log(load(row, i) + 1e-4) * DB)
        return True


class Report(Stage):
    """Puts the frame's spectrum behind its features, from where it is copied to the marks."""

    def __init__(self, config: Config, spectra: Floats) -> None:
        self.dim = config.dim
        self.bands = config.bands
        self.spectra = spectra

    @kernel
    def step(self, frame: Frame) -> bool:
        copy(frame.values[self.dim :], self.spectra[frame.index % len(self.spectra)], self.bands)
        return True
