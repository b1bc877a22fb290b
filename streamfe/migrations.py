"""Snapshots of earlier format versions, brought up to today's."""

from streamfe.engine.archive import Arrays

# Version 1 had one stage for the energy detector, the utterances and the noise floor.
_ONCE_IN_ACTIVITY = {
    "Endpointer.speech": "Activity.speech",
    "Endpointer.active": "Activity.active",
    "Endpointer.inactive": "Activity.inactive",
    "Background.floor_db": "Activity.floor_db",
}


def migrate_snapshot(version: int, saved: Arrays, cold: Arrays) -> Arrays:
    """`cold` holds the arrays of a front end that has heard nothing."""
    if version >= 2:
        return saved
    added = {
        name: array
        for name, array in cold.items()
        if name.startswith(("LearnedDetector.", "Background.")) or name.endswith(".probabilities")
    }
    moved = {
        new: saved[old] for new, old in _ONCE_IN_ACTIVITY.items() if new in cold and old in saved
    }
    return added | moved | saved
