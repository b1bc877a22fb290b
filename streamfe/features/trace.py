"""The spectrum as it was heard, carried past the other stages for monitors to draw."""

from streamfe.config import Config
from streamfe.engine.frame import SPECTRUM, WorkingFrame
from streamfe.engine.lanes import DB, LANES, Floats, copy, load, log, store, zeros
from streamfe.engine.stage import Stage
from streamfe.engine.structs import kernel
from streamfe.features.mel import bank_matrix


class KeepSpectrum(Stage):
    """Keeps each frame's band energies in dB until the frame leaves. Snapshots omit them."""

    reads = (SPECTRUM,)

    def __init__(self, config: Config, lookahead: int) -> None:
        self.bank = bank_matrix(config)
        self.spectra = zeros(lookahead + 1, config.bands)

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        row = self.spectra[frame.index % len(self.spectra)]
        self.bank.apply(frame.power, row)
        for i in range(0, len(row), LANES):
            store(row, i, log(load(row, i) + 1e-4) * DB)
        return True


class AttachSpectrum(Stage):
    """Gives a finished frame its own spectrum, which is then copied to the marks."""

    def __init__(self, config: Config, spectra: Floats) -> None:
        self.bands = config.bands
        self.spectra = spectra

    @kernel
    def step(self, frame: WorkingFrame) -> bool:
        copy(frame.trace, self.spectra[frame.index % len(self.spectra)], self.bands)
        return True
