"""A stream's state as bytes. Kernels check no bounds, so all that is read is checked here."""

from collections.abc import Mapping

import numpy as np

from streamfe.engine.archive import Format
from streamfe.engine.stage import COUNT, Stateful
from streamfe.errors import SnapshotError

SNAPSHOT = Format("snapshot", version=1, max_bytes=1 << 30, error=SnapshotError)
_HEADER_BYTES = 1 << 16


def save(parts: Mapping[str, Stateful], fingerprint: str, frames: int, samples: int) -> bytes:
    meta = {"fingerprint": fingerprint, "frames": frames, "samples": samples}
    arrays = {f"{name}.{key}": p.view(key) for name, p in parts.items() for key in p.state()}
    return SNAPSHOT.pack(meta, arrays, level=1)


def load(parts: Mapping[str, Stateful], fingerprint: str, data: bytes) -> tuple[int, int]:
    """Fill `parts` from a snapshot, and return its counts of frames and samples."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SnapshotError(f"a snapshot is bytes, not {type(data).__name__}")
    targets = {
        f"{name}.{key}": (part.view(key), limits)
        for name, part in parts.items()
        for key, limits in part.state().items()
    }
    # Room for any ordinary front end's snapshot, so that a wrong one is named as such.
    room = max(sum(view.nbytes for view, _ in targets.values()) + _HEADER_BYTES, 1 << 22)
    meta, arrays = SNAPSHOT.unpack(bytes(data), room)
    if meta.get("fingerprint") != fingerprint:
        raise SnapshotError(
            "the snapshot has another fingerprint: restore it on a front end with the same "
            "preset, options, model and sample rate"
        )
    counts = meta.get("frames"), meta.get("samples")
    if arrays.keys() != targets.keys() or not all(
        type(count) is int and 0 <= count <= COUNT[1] for count in counts
    ):
        raise SnapshotError("the snapshot is damaged: it does not hold this front end's state")
    for name, (view, (low, high)) in targets.items():
        saved = arrays[name]
        if (saved.shape, saved.dtype) != (view.shape, view.dtype):
            raise SnapshotError(f"the snapshot is damaged: {name} has the wrong shape or type")
        if np.any(saved < low) or np.any(saved > high):
            raise SnapshotError(f"the snapshot is damaged: {name} is out of range")
        view[...] = saved
    for name, part in parts.items():
        if not part.is_consistent():
            raise SnapshotError(f"the snapshot is damaged: the counters of {name} disagree")
    return meta["frames"], meta["samples"]
