"""The container of snapshots and models: versioned plain data, never a pickle.

    8 bytes   "streamfe"
    zlib of:  u32 length, that much JSON {kind, version, meta, arrays: [[name, dtype, shape]]},
              then each array's little-endian bytes in that order

zlib's checksum finds damage. Nothing here trusts a size that the file states.
"""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, NonNegativeInt

from streamfe.errors import StreamfeError

MAGIC = b"streamfe"
Arrays = dict[str, NDArray[Any]]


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
        """The metadata and the arrays, which are read-only and finite."""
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
        if header.version != self.version:
            raise self.error(
                f"the {self.kind} has format version {header.version}, and this streamfe reads "
                f"version {self.version}: upgrade streamfe"
            )
        arrays = {}
        for name, dtype, shape in header.arrays:
            arrays[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
            if not np.isfinite(arrays[name]).all():
                raise self.error(f"the {self.kind} holds NaN or infinity in {name!r}")
        if at != len(content) or inflater.unused_data:
            raise ValueError("bytes left over")
        return header.meta, arrays
