"""Keeping a published stream's place in its snapshots.

A client that resumes sends only a snapshot, perhaps to another replica. The front end's part of
it has the frame count, so the rest of the place goes into the metadata, which the library ignores.
"""

from streamfe.engine.snapshot import SNAPSHOT
from streamfe_server.publishing.batch import Place


def add_bookmark(state: bytes, stream_id: str, place: Place) -> bytes:
    if not (place.epoch or place.notices):
        return state
    meta, arrays = SNAPSHOT.unpack(state)
    bookmark = [stream_id, place.epoch, place.notices]
    return SNAPSHOT.pack({**meta, "bookmark": bookmark}, arrays, level=1)


def read_bookmark(state: bytes, stream_id: str, frame: int) -> Place:
    """`state` must have been restored already, which bounds its size."""
    match SNAPSHOT.unpack(state)[0].get("bookmark"):
        case [owner, int(epoch), int(notices)] if owner == stream_id and (
            0 <= epoch < 2**53 and 0 <= notices < 2**53
        ):
            return Place(int(epoch), frame, int(notices))
    return Place(frame=frame)
