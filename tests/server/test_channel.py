"""One published stream's log, without sockets."""

import asyncio
import json

import pytest

from streamfe_server.publishing.batch import Batch, Place
from streamfe_server.publishing.channel import Channel


@pytest.mark.parametrize(("end", "complete"), [(60, False), (100, True)])
def test_a_successor_that_ends_short_of_its_predecessor_is_not_complete(end, complete):
    async def last_message():
        channel = Channel(
            {"frame_rate": 100, "config": {}, "lookahead_frames": 0}, backlog_frames=1000
        )
        channel.append(Batch(Place(), Place(0, 100), []))
        _, messages = channel.follow(returning=False, trace=False)
        channel.close(Place(0, end), complete=True)
        return json.loads([message async for message in messages][-1])

    assert asyncio.run(last_message()) == {"type": "done", "frames": 100, "complete": complete}
