"""Ending an utterance at the client, when the server says that its audio has stopped."""

from streamfe.frames import Event, Frames
from streamfe.protocol import AUDIO_STOPPED, TimedEvents, encode_frames
from streamfe_clients.client.link import Item


def with_timed_events(item: Item, events: TimedEvents) -> list[Item]:
    """What the user sees of an item that the journal has let through."""
    if isinstance(item, Frames):
        frame = events.restart(encode_frames(item)) if events.interrupted else None
        return [item] if frame is None else [item, Event("utterance_start", frame)]
    if not events.admits(item.type):
        return []
    if isinstance(item, Event) or item.type != AUDIO_STOPPED:
        return [item]
    return [Event("utterance_end", item.fields["frame"])]
