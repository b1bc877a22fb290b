"""How each format lays out one matrix: a header of fixed size, then the rows.

The size is fixed so that a writer can stream the rows, and come back to fill in their number.
"""

import io
import struct
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamfe.formats.atomic import OutputError

Features = NDArray[np.float32]

_HTK_USER = 9
_HTK_DELTAS = (0, 0x100, 0x300)  # none, _D, _D_A


@dataclass(frozen=True, slots=True)
class Shape:
    """All that a header may record."""

    rows: int
    dim: int
    hop_ms: float
    deltas: int


@dataclass(frozen=True, slots=True)
class Layout:
    header: Callable[[Shape], bytes]
    rows: Callable[[Features], bytes]


def _int32(count: int) -> int:
    if count >= 1 << 31:
        raise OutputError("this format counts in 32 bits, and there are too many frames: use .npy")
    return count


def _npy_header(shape: Shape) -> bytes:
    # NumPy pads the header so that the first axis can grow in place.
    header = io.BytesIO()
    fields = {"descr": "<f4", "fortran_order": False, "shape": (shape.rows, shape.dim)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _htk_header(shape: Shape) -> bytes:
    # HTK's own kinds would promise its filter bank and its order of columns, with c0 last.
    kind = _HTK_USER | _HTK_DELTAS[shape.deltas]
    return struct.pack(">iihH", _int32(shape.rows), round(shape.hop_ms * 1e4), 4 * shape.dim, kind)


def _sphinx_header(shape: Shape) -> bytes:
    return struct.pack(">i", _int32(shape.rows * shape.dim))


def _kaldi_header(shape: Shape) -> bytes:
    columns = shape.dim if shape.rows else 0  # Kaldi's only empty matrix is 0 by 0
    return b"\0BFM " + struct.pack("<bibi", 4, _int32(shape.rows), 4, columns)


def _little_endian(features: Features) -> bytes:
    return features.astype("<f4", copy=False).tobytes()


def _big_endian(features: Features) -> bytes:
    return features.astype(">f4").tobytes()


def _text(features: Features) -> bytes:
    line = ",".join(["%.9g"] * features.shape[1]) + "\n"  # nine digits give float32 back exactly
    return "".join(line % tuple(row) for row in features.tolist()).encode()


NPY = Layout(_npy_header, _little_endian)
HTK = Layout(_htk_header, _big_endian)
SPHINX = Layout(_sphinx_header, _big_endian)
KALDI = Layout(_kaldi_header, _little_endian)
CSV = Layout(lambda shape: b"", _text)
