"""Plain NumPy transcriptions of the front ends' equations, which share no code with streamfe.

Samples are on the 16-bit scale. Where streamfe uses a recursion, these use the definition:
a Toeplitz solver for Levinson-Durbin, and sums of powers of roots for the cepstrum.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal


def reference_signal():
    """One second at 16 kHz: faint noise, with two tones switched on and off every 0.2 s."""
    state, noise = 1, []
    for _ in range(16000):
        state = (1664525 * state + 1013904223) % 2**32
        noise.append((state >> 24) - 128)
    n = np.arange(16000)
    tones = 6000 * np.sin(2 * np.pi * 440 * n / 16000) + 2000 * np.sin(2 * np.pi * 1800 * n / 16000)
    return (noise + n // 3200 % 2 * np.round(tones)).astype(np.int16)


def frames_of(samples, length, hop, preemphasis=0.0):
    emphasised = signal.lfilter([1, -preemphasis], 1, samples.astype(float))
    return sliding_window_view(emphasised, length)[::hop]


def lags(x, count):
    return np.correlate(x, x, "full")[len(x) - 1 :][: count + 1]


def predictor(r):
    """A(z) = 1 + a1/z + ..., and the residual energy."""
    a = np.append(1, linalg.solve_toeplitz(r[:-1], -r[1:]))
    return a, a @ r


def cepstrum(a, count):
    """c1 onwards of 1/A(z)."""
    n = np.arange(1, count + 1)
    return (np.roots(a) ** n[:, None]).sum(axis=1).real / n


def lp_cepstrum(r, count=12):
    a, error = predictor(r)
    return np.append(np.log(error), cepstrum(a, count))


def acw(a, count):
    """Find the poles, give each a residue of 1, and sum the fractions."""
    poles = np.roots(a)
    numerator = sum(np.poly(np.delete(poles, i)) for i in range(len(poles)))
    return cepstrum(a, count) - cepstrum(numerator, count)


def postfilter(a, count, alpha, beta):
    """The cepstrum of A(z/beta) / A(z/alpha)."""
    powers = np.arange(len(a))
    return cepstrum(a * alpha**powers, count) - cepstrum(a * beta**powers, count)


def one_sided(frame, method, order):
    """The autocorrelation that OSALPC or SMC gives to the predictor."""
    n, m = len(frame), len(frame) // 2
    if method == "osalpc1":
        r = lags(frame, m) / n
        r[0] /= 2
    else:
        r = np.array([frame[: n - m] @ frame[lag : lag + n - m] for lag in range(m + 1)]) / (n - m)
        r[0] = 0
    v = r * np.hamming(m + 1)
    if method == "smc":
        size = 2 ** int(np.ceil(np.log2(4 * (m + 1))))
        return fft.ifft(np.abs(fft.fft(v, size))).real[: order + 1]
    return lags(v, order) / (m + 1)


def yule_walker(frame, order, first):
    """The A(z) that best predicts lags `first` to N/2 of the autocorrelation."""
    r = lags(frame, len(frame) // 2) / len(frame)
    rows = r[np.abs(np.arange(first, len(r))[:, None] - np.arange(order + 1))]
    return np.append(1, np.linalg.lstsq(rows[:, 1:], -rows[:, 0])[0])


def mfb(samples):
    centres = [*range(0, 1001, 100)]
    while centres[-1] * 1.1 <= 8000:
        centres.append(centres[-1] * 1.1)
    hz = fft.rfftfreq(512, 1 / 16000)
    bank = [np.interp(hz, centres[i : i + 3], [0, 1, 0]) for i in range(len(centres) - 2)]
    power = np.abs(fft.rfft(frames_of(samples, 320, 160) * np.hamming(320), 512)) ** 2
    return fft.dct(np.log(power @ np.transpose(bank)), norm="ortho")[:, :13]


def plp(samples, rate=16000, rasta=None, pole=0.94, j=1e-6):
    length = rate // 40
    size = 2 ** int(np.ceil(np.log2(length)))
    windowed = frames_of(samples, length, rate // 100) * np.hanning(length + 2)[1:-1]
    power = np.abs(fft.rfft(windowed, size)) ** 2 + length
    bark = 6 * np.arcsinh(fft.rfftfreq(size, 1 / rate) / 600)
    centres = np.linspace(0, bark[-1], int(np.ceil(bark[-1])) + 1)
    d = bark[:, None] - centres
    bands = power @ 10 ** np.minimum(0, np.minimum(d + 0.5, -2.5 * (d - 0.5)))
    if rasta:
        u = np.log(bands) if rasta == "log" else np.log1p(j * bands)
        slope = signal.lfilter([0.2, 0.1, 0, -0.1, -0.2], 1, u, axis=0)
        slope[:4] = 0
        bands = np.exp(signal.lfilter([1], [1, -pole], slope, axis=0))
    f2 = (600 * np.sinh(centres / 6)) ** 2
    loudness = (bands * (f2 / (f2 + 1.6e5)) ** 2 * (f2 + 1.44e6) / (f2 + 9.61e6)) ** 0.33
    loudness[:, 0], loudness[:, -1] = loudness[:, 1], loudness[:, -2]
    lifter = np.append(1, np.arange(1, 13) ** 0.6)
    return np.array([lp_cepstrum(r[:13]) for r in fft.irfft(loudness)]) * lifter


def gammatone_bank():
    q = 9.26449 * 24.7
    centres = ((200 + q) * ((8000 + q) / (200 + q)) ** (np.arange(40) / 40) - q)[:, None]
    rho = np.exp(-2 * np.pi * 1.019 * (centres / 9.26449 + 24.7) / 16000)
    theta = 2 * np.pi * centres / 16000
    z = np.exp(-2j * np.pi * np.arange(512) / 1024)
    gain = np.abs(1 - 2 * rho * np.cos(theta) * z + rho**2 * z**2) ** -4
    for sigma in (2**0.5 + 1, 2**0.5 - 1, 1 - 2**0.5, -(2**0.5) - 1):
        gain *= np.abs(1 - rho * (np.cos(theta) + sigma * np.sin(theta)) * z)
    gain /= np.sqrt(16000 / 1024 * (gain**2).sum(axis=1, keepdims=True))
    return np.where(gain < 0.005 * gain.max(axis=1, keepdims=True), 0, gain) ** 2


def pncc(samples):
    """All but the first and last two frames."""

    def track(state, value):
        memory = np.where(value >= state, 0.999, 0.5)
        return memory * state + (1 - memory) * value

    windowed = frames_of(samples, 409, 160, 0.97) * np.hamming(409)
    power = np.abs(fft.rfft(windowed, 1024)[:, :512]) ** 2 @ gammatone_bank().T
    mean_power, gains = 4e7, []
    for m in range(len(power) - 4):
        q = power[m : m + 5].mean(axis=0)
        if m == 0:
            noise = 0.9 * q
        noise = track(noise, q)
        q0 = np.maximum(q - noise, 0)
        if m == 0:
            floor, peak = 0.9 * q0, q0
        floor = track(floor, q0)
        masked = np.where(q0 > 0.85 * peak, q0, 0.2 * 0.85 * peak)
        peak = np.maximum(0.85 * peak, q0)
        ratio = np.where(q >= 2 * noise, np.maximum(masked, floor), floor) / q
        weights = np.array([ratio[max(band - 4, 0) : band + 5].mean() for band in range(40)])
        mean_power = 0.999 * mean_power + 0.001 * weights @ power[m + 2]
        gains.append(1e10 * weights / mean_power)
    return fft.dct((gains * power[2:-2]) ** (1 / 15), norm="ortho")[:, :13]


def stationary_length(x, threshold, order=10):
    """The likelihood-ratio search at 16 kHz, with every segment analysed afresh."""

    def cost(segment):
        return len(segment) * np.log(predictor(lags(segment, order))[1] / len(segment))

    for n in range(320, 800, 10):
        if (cost(x[: n + 160]) - cost(x[:n]) - cost(x[n : n + 160])) / 2 > threshold:
            return n
    return 800
