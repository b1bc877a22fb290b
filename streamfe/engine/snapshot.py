"""A stream's state as bytes. Kernels check no bounds, so all that is read is checked here."""

from collections.abc import Callable, Mapping

import numpy as np

from streamfe.engine.archive import Arrays, Format
from streamfe.engine.state import COUNT, Stateful, stored_arrays
from streamfe.errors import SnapshotError

SNAPSHOT = Format("snapshot", version=2, max_bytes=1 << 30, error=SnapshotError)
_HEADER_BYTES = 1 << 16

# From a version, the saved arrays and those of a new front end, to the arrays of today's version.
Migration = Callable[[int, Arrays, Arrays], Arrays]


def save(parts: Mapping[str, Stateful], fingerprint: str, frames: int, samples: int) -> bytes:
    meta = {"fingerprint": fingerprint, "frames": frames, "samples": samples}
    arrays = {name: array for name, (array, _) in stored_arrays(parts).items()}
    return SNAPSHOT.pack(meta, arrays, level=1)


def load(
    parts: Mapping[str, Stateful], fingerprint: str, data: bytes, migrate: Migration
) -> tuple[int, int]:
    """Fill new `parts` from a snapshot, and return its counts of frames and samples."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SnapshotError(f"a snapshot is bytes, not {type(data).__name__}")
    targets = stored_arrays(parts)
    # Room for any ordinary front end's snapshot, so that a wrong one is named as such.
    room = max(sum(view.nbytes for view, _ in targets.values()) + _HEADER_BYTES, 1 << 22)
    meta, arrays = SNAPSHOT.unpack(bytes(data), room)
    if meta.get("fingerprint") != fingerprint:
        raise SnapshotError(
            "the snapshot has another fingerprint: restore it on a front end with the same "
            "preset, options, model and sample rate"
        )
    arrays = migrate(meta["version"], arrays, {name: view for name, (view, _) in targets.items()})
    counts = meta.get("frames"), meta.get("samples")
    if arrays.keys() != targets.keys():
        raise SnapshotError(
            "the snapshot does not hold this front end's state: it is damaged, or was made with "
            "the other `detector`"
        )
    if not all(type(count) is int and 0 <= count <= COUNT[1] for count in counts):
        raise SnapshotError("the snapshot is damaged: its counts are out of range")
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
