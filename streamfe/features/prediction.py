"""Linear prediction, shared by every family that fits an all-pole model (Makhoul, 1975).

    A(z) = 1 + a1/z + ... + ap/z^p,   model spectrum = E / |A|²
    cepstrum of 1/A:   c[n] = -a[n] - sum over k < n of (k/n) c[k] a[n-k],   c[0] = ln E

Everything here is float64: without pre-emphasis, speech gives ill-conditioned equations.
"""

import math

import numpy as np

from streamfe.engine.lanes import Doubles, Floats, dot
from streamfe.engine.structs import Struct, kernel

MIN_ERROR = float(np.finfo(np.float32).eps)  # so that digital silence has a logarithm
_MAX_REFLECTION = 1 - 1e-9
_MAX_CEPSTRUM = 1e3  # a stable model's is at most p / n, but least squares may give any poles


@kernel
def autocorrelate(x: Doubles, lags: Doubles, scale: float) -> None:
    """lags[m] = scale * sum of x[n] x[n + m]."""
    for m in range(len(lags)):
        lags[m] = scale * dot(x[m:], x)


@kernel
def all_pole_cepstrum(a: Doubles, c: Doubles) -> None:
    """c[1:] of 1/A."""
    for n in range(1, len(c)):
        total = n * a[n] if n < len(a) else 0.0
        for k in range(max(1, n - len(a) + 1), n):
            total += k * c[k] * a[n - k]
        c[n] = min(max(-total / n, -_MAX_CEPSTRUM), _MAX_CEPSTRUM)


class Predictor(Struct):
    """An all-pole model. Fill `lags` and call `fit`, or set `a` and `error` in another way."""

    def __init__(self, order: int, cepstra: int = 1) -> None:
        self.lags = np.zeros(order + 1)
        self.a = np.eye(order + 1)[0].copy()
        self.error = MIN_ERROR
        self.cepstrum = np.zeros(cepstra)

    @kernel
    def fit(self) -> None:
        """The Levinson-Durbin recursion. Silence gives A = 1."""
        a, lags, error = self.a, self.lags, self.lags[0]
        for i in range(1, len(a)):
            residue = 0.0
            for j in range(i):
                residue += a[j] * lags[i - j]
            reflection = -residue / error if error > 0 else 0.0
            reflection = min(max(reflection, -_MAX_REFLECTION), _MAX_REFLECTION)
            for j in range(1, i // 2 + 1):
                a[j], a[i - j] = a[j] + reflection * a[i - j], a[i - j] + reflection * a[j]
            a[i] = reflection
            error *= 1 - reflection * reflection
        self.error = max(error, MIN_ERROR)

    @kernel
    def write_cepstrum(self, values: Floats) -> None:
        self.cepstrum[0] = math.log(self.error)
        all_pole_cepstrum(self.a, self.cepstrum)
        for n in range(len(self.cepstrum)):
            values[n] = self.cepstrum[n]
