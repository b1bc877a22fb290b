"""The container of snapshots and models: versioned plain data, never a pickle.

    8 bytes   "streamfe"
    zlib of:  u32 length, that much JSON {kind, version, meta, arrays: [[name, dtype, shape]]},
              then each array's little-endian bytes in that order

zlib's checksum finds damage. Nothing here trusts a size that the file states.
"""

import hashlib
import json
import math
import os
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, NonNegativeInt

from streamfe.errors import ModelError, StreamfeError

MAGIC = b"streamfe"
MAX_AXIS = 1024  # of a model's arrays: codewords, SNR bins, network units
Arrays = dict[str, NDArray[Any]]
Loaded = TypeVar("Loaded")


class _Header(BaseModel, strict=True):
    kind: str = Field(max_length=20)
    version: int
    meta: dict[str, Any]
    arrays: list[tuple[str, Literal["<f2", "<f4", "<f8", "<i8", "|i1"], list[NonNegativeInt]]]


@dataclass(frozen=True)
class Format:
    kind: str
    version: int
    max_bytes: int  # once unpacked
    error: type[StreamfeError]

    def pack(self, meta: Mapping[str, Any], arrays: Arrays, level: int = 6) -> bytes:
        arrays = {name: a.astype(a.dtype.newbyteorder("<")) for name, a in arrays.items()}
        index = [(name, a.dtype.str, a.shape) for name, a in arrays.items()]
        header = {"kind": self.kind, "version": self.version, "meta": meta, "arrays": index}
        text = json.dumps(header, separators=(",", ":")).encode()
        parts = [len(text).to_bytes(4, "little"), text, *(a.tobytes() for a in arrays.values())]
        return MAGIC + zlib.compress(b"".join(parts), level)

    def unpack(self, data: bytes, max_bytes: int | None = None) -> tuple[dict[str, Any], Arrays]:
        """The metadata, with the file's `version`, and the arrays, read-only and finite."""
        if not data.startswith(MAGIC):
            raise self.error(f"this is not a streamfe {self.kind}")
        try:
            return self._read(data[len(MAGIC) :], max_bytes or self.max_bytes)
        except StreamfeError:
            raise
        except (zlib.error, ValueError, OverflowError) as error:
            raise self.error(f"the {self.kind} is damaged") from error

    def _read(self, packed: bytes, max_bytes: int) -> tuple[dict[str, Any], Arrays]:
        inflater = zlib.decompressobj()
        content = inflater.decompress(packed, max_bytes)
        if inflater.unconsumed_tail:
            raise self.error(f"the {self.kind} is larger than the {max_bytes:,} bytes expected")
        if not inflater.eof:
            raise self.error(f"the {self.kind} is cut short")
        at = 4 + int.from_bytes(content[:4], "little")
        header = _Header.model_validate_json(content[4:at])
        if header.kind != self.kind:
            raise self.error(f"this is a streamfe {header.kind!r}, not a {self.kind}")
        if not 1 <= header.version <= self.version:
            raise self.error(
                f"the {self.kind} has format version {header.version}, and this streamfe reads "
                f"up to version {self.version}: upgrade streamfe"
            )
        arrays = {}
        for name, dtype, shape in header.arrays:
            arrays[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
            if not np.isfinite(arrays[name]).all():
                raise self.error(f"the {self.kind} holds NaN or infinity in {name!r}")
        if at != len(content) or inflater.unused_data:
            raise ValueError("bytes left over")
        return header.meta | {"version": header.version}, arrays


def check_shapes(
    arrays: Arrays,
    axes: Mapping[str, str],
    sizes: Mapping[str, int],
    positive: Collection[str] = (),
) -> None:
    """Refuse a model unless it has just these arrays. Axes not in `sizes` need only agree."""
    if axes.keys() != arrays.keys():
        raise ModelError("the model is damaged: it does not hold the arrays that it should")
    sizes = dict(sizes)
    for name, array in arrays.items():
        for axis, length in zip(axes[name].split(), array.shape, strict=False):
            sizes.setdefault(axis, min(max(length, 1), MAX_AXIS))
        if array.shape != tuple(sizes.get(axis) for axis in axes[name].split()):
            raise ModelError(f"the model is damaged: {name} has the wrong shape")
        values = array.astype(np.float64)
        if not np.all((values >= (1e-7 if name in positive else -6e4)) & (values <= 6e4)):
            raise ModelError(f"the model is damaged: {name} is out of range")


def digest_of(arrays: Arrays, prefix: str = "") -> str:
    """Names what a model computes, wherever it lies and whatever its notes say."""
    digest = hashlib.sha256(prefix.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def read_shared(
    name: str | os.PathLike[str], form: Format, parse: Callable[[bytes], Loaded], advice: str
) -> Loaded:
    """A model file, of which all streams that name it share one copy."""
    try:
        path = Path(name).expanduser()
        status = path.stat()
        if not path.is_file() or status.st_size > form.max_bytes:
            raise ModelError(f"a {form.kind} is a file of at most {form.max_bytes >> 20} MB")
        identity = status.st_ino, status.st_size, status.st_mtime_ns
        loaded: Loaded = _parsed(path.absolute(), parse, identity)
        return loaded
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
        raise ModelError(f"cannot read the {form.kind} {str(name)!r} ({cause}): {advice}") from None


@lru_cache(maxsize=16)
def _parsed(path: Path, parse: Callable[[bytes], Any], _identity: tuple[int, ...]) -> Any:
    return parse(path.read_bytes())
