"""What counts as audio: int16, or floats near [-1, 1], with any number of channels."""

import logging
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfe.audio.pcm import MAX_CHANNELS
from streamfe.engine.framing import FULL_SCALE, MAX_FLOAT
from streamfe.errors import AudioError

_PLAIN = ((np.dtype(np.int16), (2,)), (np.dtype(np.float32), (4,)))  # as types and strides


def not_audio(samples: NDArray[Any]) -> AudioError:
    """The reason why the engine refused these samples."""
    if not np.isfinite(samples).all():
        return AudioError("the samples hold NaN or infinity")
    return AudioError(
        f"float samples must lie in [-1, 1], and these reach {np.abs(samples).max():g}: "
        "divide 16-bit values by 32768, or pass them as int16"
    )


def to_mono(audio: ArrayLike) -> NDArray[Any]:
    """Contiguous int16 or float32 of shape (n,). Channels are averaged."""
    try:
        samples = np.asarray(audio)
    except ValueError as error:
        raise AudioError("samples must be an array of shape (n,) or (n, channels)") from error
    is_int16 = samples.dtype.kind == "i" and samples.itemsize == 2
    if not is_int16 and samples.dtype.kind != "f":
        given = type(audio).__name__ if samples.ndim == 0 else samples.dtype
        raise AudioError(
            f"samples must be an int16 array, or a float array in [-1, 1], not {given}"
        )
    if samples.ndim not in (1, 2) or not 1 <= (*samples.shape, 1)[1] <= MAX_CHANNELS:
        raise AudioError(
            f"samples must have shape (n,) or (n, channels), with 1 to {MAX_CHANNELS} channels, "
            f"not {samples.shape}: transpose them if the channels come first"
        )
    if samples.ndim == 2 and len(samples) == 1 and samples.shape[1] > 2:
        _warn_of_a_row(samples.shape[1])
    if samples.ndim == 1 and is_int16:
        return np.ascontiguousarray(samples, np.int16)
    if is_int16:
        samples = samples / FULL_SCALE
    elif samples.size and not np.abs(samples).max() <= MAX_FLOAT:
        raise not_audio(samples)
    if samples.ndim == 2:
        # Channel by channel, because NumPy's own sum picks its order by the array's layout.
        samples = sum(samples.T[1:], samples[:, 0].astype(np.float64)) / samples.shape[1]
    return np.ascontiguousarray(samples, np.float32)


def to_reference(reference: ArrayLike, length: int) -> NDArray[Any]:
    """The loudspeaker's signal as mono int16 or float32, if it can go with `length` samples."""
    played: Any = reference
    is_plain = type(played) is np.ndarray and (played.dtype, played.strides) in _PLAIN
    if not is_plain:
        try:
            played = to_mono(reference)
        except AudioError as error:
            raise in_the_reference(error) from None
    if len(played) != length:
        raise AudioError(
            f"the reference has {len(played)} samples and the microphone has {length}: "
            "give both for the same stretch of time, at the same rate"
        )
    checked: NDArray[Any] = played
    return checked


def in_the_reference(error: AudioError) -> AudioError:
    return AudioError(f"in the reference, {error}")


@cache
def _warn_of_a_row(width: int) -> None:
    """It cannot be refused, since a stream of that many channels may be cut after any sample."""
    logging.getLogger("streamfe").warning(
        f"samples of shape (1, {width}) are read as one sample of {width} channels: if they are "
        f"{width} samples of one channel, transpose them"
    )
