"""Global mean and variance statistics, in the files of Kaldi, WeNet and FunASR.

Kaldi    a matrix of 2 × (dim + 1), binary or text: the sums and the count; the sums of squares
WeNet    that matrix as text, or JSON with mean_stat, var_stat and frame_num
FunASR   an nnet1 text file, with the vectors of <AddShift> and <Rescale>
"""

import json
import os
import re
import struct
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamfe.engine.archive import Format, digest_of, read_shared
from streamfe.errors import ModelError
from streamfe.formats.text import decode_text

_FILE = Format("CMVN file", version=1, max_bytes=4 << 20, error=ModelError)
_KINDS = "Kaldi's global statistics, WeNet's global_cmvn or FunASR's am.mvn"
_LEAST_VARIANCE = 1e-20  # as in Kaldi and WeNet
_LARGEST = 1e12
_BINARY = re.compile(rb"(?:[^\s\0]{1,200} )?\0B([FD])M \x04(....)\x04(....)", re.DOTALL)

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Cmvn:
    """A row becomes (row + shift) * scale."""

    shift: Vector
    scale: Vector

    def __post_init__(self) -> None:
        if self.shift.shape != self.scale.shape or self.shift.ndim != 1 or not len(self.shift):
            raise ModelError("its means and its variances must be lists of one length")
        if not np.all(np.abs([self.shift, self.scale]) <= _LARGEST):
            raise ModelError("it holds NaN, infinity or a number that is far too large")

    @cached_property
    def digest(self) -> str:
        return digest_of({"shift": self.shift, "scale": self.scale})

    @classmethod
    def of_sums(cls, sums: Any, squares: Any, count: Any) -> Self:
        if not float(count) >= 1:
            raise ModelError("its count of frames is below 1")
        mean, square = (np.array(values, float) / float(count) for values in (sums, squares))
        with np.errstate(all="ignore"):
            return cls(
                -mean, np.maximum(square - mean.reshape(square.shape) ** 2, _LEAST_VARIANCE) ** -0.5
            )


def load_cmvn(path: str | os.PathLike[str]) -> Cmvn:
    return read_shared(path, _FILE, _parse, f"give {_KINDS}")


def _parse(content: bytes) -> Cmvn:
    try:
        if header := _BINARY.match(content):
            shape = struct.unpack("<ii", header[2] + header[3])
            kind = "<f4" if header[1] == b"F" else "<f8"
            return _of_matrix(np.frombuffer(content, kind, offset=header.end()).reshape(shape))
        text = decode_text(content, errors="replace").strip()
        if text.startswith("{"):
            fields = json.loads(text)
            return Cmvn.of_sums(fields["mean_stat"], fields["var_stat"], fields["frame_num"])
        if "<AddShift>" in text:
            return Cmvn(*(_vector_after(tag, text) for tag in ("<AddShift>", "<Rescale>")))
        if text.count("[") > 1:
            raise ModelError("it holds several matrices, as for each speaker: give one, for all")
        return _of_matrix(_vector_after("", text).reshape(2, -1))
    except ModelError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise ModelError(f"this is cut short, or is not {_KINDS}") from None


def _vector_after(tag: str, text: str) -> Vector:
    start = text.index("[", text.index(tag)) + 1
    return np.array(text[start : text.index("]", start)].split(), float)


def _of_matrix(matrix: NDArray[Any]) -> Cmvn:
    (*sums, count), (*squares, _) = matrix
    return Cmvn.of_sums(sums, squares, count)


class Statistics:
    """Kaldi's sums over any number of rows."""

    def __init__(self, dim: int) -> None:
        self.matrix = np.zeros((2, dim + 1))

    def add(self, features: NDArray[np.float32]) -> None:
        rows = features.astype(np.float64)
        self.matrix[:, :-1] += rows.sum(axis=0), np.square(rows).sum(axis=0)
        self.matrix[0, -1] += len(rows)

    def to_bytes(self, path: Path) -> bytes:
        """WeNet's JSON for a name that ends in .json, and otherwise Kaldi's text."""
        first, second = self.matrix.tolist()
        if path.suffix.lower() == ".json":
            fields = {"mean_stat": first[:-1], "var_stat": second[:-1], "frame_num": int(first[-1])}
            return json.dumps(fields).encode()
        return f" [\n  {' '.join(map(repr, first))}\n  {' '.join(map(repr, second))} ]\n".encode()
