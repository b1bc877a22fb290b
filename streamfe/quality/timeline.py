"""The course of a recording, for a plot, in as much memory however long it is."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfe.engine.lanes import Floats

_MOST_COLUMNS = 800


class Timeline:
    """Means over equal stretches, of the power, the noise, the share of speech and any bands."""

    def __init__(self) -> None:
        self._step = 2
        self.rows = 0
        self._sums: Floats | None = None

    def add(
        self,
        power: NDArray[np.floating],
        noise: ArrayLike,
        speech: ArrayLike,
        bands: Floats | None = None,
    ) -> None:
        if not len(power):
            return
        parts = [np.ones_like(power), power, np.broadcast_to(noise, len(power)), speech]
        rows = np.column_stack(parts if bands is None else [*parts, bands])
        if self._sums is None:
            self._sums = np.zeros((_MOST_COLUMNS, rows.shape[1]), np.float32)
        while self.rows + len(rows) > _MOST_COLUMNS * self._step:
            halved = self._sums[::2] + self._sums[1::2]
            self._sums, self._step = np.concatenate([halved, 0 * halved]), 2 * self._step
        columns = np.arange(self.rows, self.rows + len(rows)) // self._step
        firsts = np.flatnonzero(np.diff(columns, prepend=-1))
        self._sums[columns[firsts]] += np.add.reduceat(rows, firsts)
        self.rows += len(rows)

    def means(self) -> Floats:
        """A row for each stretch of time: the power, the noise, the speech, and then the bands."""
        if self._sums is None:
            return np.empty((0, 3), np.float32)
        sums = self._sums[: -(-self.rows // self._step)]
        return sums[:, 1:] / sums[:, :1]
